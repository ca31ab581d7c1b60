"""What a method hands to the shared code."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar, cast

from torchgl._core.dispatch.backend import Backend
from torchgl._core.options import Options
from torchgl._core.pairs import PairSet
from torchgl._core.state.layout import Buffers

OptionsT = TypeVar("OptionsT", bound=Options)
PairsT = TypeVar("PairsT", bound=PairSet)
Builder = Callable[[OptionsT, Buffers, PairsT], Backend]


@dataclass(frozen=True)
class Entry:
    """What checkpoints know a module by. The filler, which has no back ends, needs no more."""

    name: str  # of the public class
    code: int  # what stands for it in a checkpoint, below 256


@dataclass(frozen=True)
class Method(Entry, Generic[OptionsT, PairsT]):
    """Making one registers it, so that checkpoints and exported programs can look it up."""

    options: type[OptionsT]
    pairs: Callable[[OptionsT, Buffers], PairsT]  # the pairs that these buffers are about
    tensor: Builder[OptionsT, PairsT]  # the back end for any device
    kernels: Callable[[], Builder[OptionsT, PairsT] | None] | None = None  # imports a CPU back end

    def __post_init__(self) -> None:
        register(self)


REGISTRY: dict[str, Entry] = {}  # by name


def register(entry: Entry) -> None:
    """Let the entry's code stand for its module in checkpoints."""
    taken = name_of(entry.code)
    if taken not in (None, entry.name):
        raise ValueError(f"expected a new code for {entry.name}, got that of {taken}")
    REGISTRY[entry.name] = entry


def name_of(code: int) -> str | None:
    """The name of the module that has this code, if it has been imported."""
    return next((entry.name for entry in REGISTRY.values() if entry.code == code), None)


def method_named(name: str) -> Method[Any, Any]:
    """The method of the layer with this name."""
    return cast("Method[Any, Any]", REGISTRY[name])


def eager(options: Options, buffers: Buffers, pairs: PairSet, kernels: bool) -> Backend:
    """The back end of one rank outside a trace: with `kernels` if there are any, or in tensors."""
    method = method_named(options.method)
    if kernels and method.kernels and buffers["w"].is_cpu:
        build = method.kernels()
        if build is not None:
            return build(options, buffers, pairs)
    return method.tensor(options, buffers, pairs)
