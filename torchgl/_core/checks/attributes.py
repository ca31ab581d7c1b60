"""A module's options as attributes, which can be read and not changed."""

from collections.abc import Container
from typing import Any, Generic, TypeVar, cast

from torch.nn import Module

from torchgl._core.checks.warning import warn

Value = TypeVar("Value")


class Option(Generic[Value]):
    """An attribute that gives an option's value, and refuses another.

    A subclass may note the argument that it was given, before or after passing it on.
    """

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, module: Any, owner: type | None = None) -> Value:
        if module is None:
            return cast(Value, self)
        try:
            return cast(Value, getattr(module._options, self.name))
        except AttributeError:  # the module is not built yet
            if self.name not in vars(module):
                raise
            return cast(Value, vars(module)[self.name])

    def __set__(self, module: Any, value: object) -> None:
        if "_options" not in vars(module):
            vars(module)[self.name] = value
        elif value not in (self.__get__(module), module._arguments.get(self.name)):
            raise refusal(module, self.name, value)


def refusal(module: Module, name: str, value: object) -> AttributeError:
    """The error for an attempt to change an option."""
    return AttributeError(
        f"cannot set {name} on a {type(module).__name__}; make a new one with "
        f"{name}={value!r}, and load this one's state_dict if that option may change"
    )


def take_noted(module: Module, arguments: Container[str]) -> dict[str, Any]:
    """Remove and return the options that a subclass has set before it calls `__init__`."""
    noted = {}
    for name in list(vars(module)):
        if name in arguments or isinstance(getattr(type(module), name, None), Option):
            noted[name] = vars(module).pop(name)
    return noted


def warn_if_dropped(
    module: Module, name: str, noted: object, argument: object, in_effect: object
) -> None:
    """Warn if a subclass has noted one value of an option, and passed on another."""
    if not (_is_same(noted, argument) or _is_same(noted, in_effect)):
        warn(
            f"self.{name} = {noted!r} before super().__init__() has no effect, and this "
            f"{type(module).__name__} has {name}={in_effect!r}; pass {name}= to super().__init__()"
        )


def _is_same(a: object, b: object) -> bool:
    try:
        return a is b or bool(a == b)
    except (ValueError, RuntimeError):  # arrays have no truth value
        return False
