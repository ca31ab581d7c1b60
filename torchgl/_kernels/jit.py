"""How kernels are compiled, cached and called.

Each is serial: numba's thread pools change torch's thread count and kill forked workers. They
use no fast-math, since infinity and NaN both carry meaning here, and so the optimiser cannot change
a result. Loops stand in place of NumPy's array expressions, which are slow to compile.
"""

import pickle
import sys
import zlib
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, cached_property
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic

from torchgl._core.dispatch import interrupts
from torchgl._kernels import notice

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_INNER: dict[str, Any] = {"no_cpython_wrapper": True}
_CUT_SHORT = (EOFError, pickle.UnpicklingError)  # errors of a damaged cache file


def set_inner_pipeline(pipeline: type) -> None:
    """Compile with this the inner kernels that are defined from now on."""
    _INNER["pipeline_class"] = pipeline


class Entry:
    """A kernel that Python calls. It is cached on disk, with all that it calls."""

    def __init__(self, function: Any, announced: bool = True) -> None:
        self._function = getattr(function, "py_func", function)
        self._announced = announced
        self._known: dict[tuple[Any, ...], Any] = {}

    @cached_property
    def dispatcher(self) -> Any:
        # numba watches only the kernel's own file for changes, so the others enter the cache's name
        self._function.__qualname__ += f"_{_fingerprint(self._function.__module__):x}"
        try:
            return numba.njit(cache=True, **_OPTIONS)(self._function)
        except RuntimeError:  # no folder can be written to: compile in each process
            return numba.njit(**_OPTIONS)(self._function)

    def __call__(self, *args: Any) -> Any:
        compiled = self.compiled(*args)
        with interrupts.held():
            return compiled(*args)

    def compiled(self, *args: Any) -> Callable[..., Any]:
        """The machine code for arguments like these, which checks nothing.

        numba would find their types at each call, which takes longer than a small step.
        """
        key = tuple(map(_kind, args))
        if key not in self._known:
            self._known[key] = self._compile(tuple(map(numba.typeof, args)))
        return cast(Callable[..., Any], self._known[key])

    def _compile(self, signature: tuple[Any, ...]) -> Any:
        with notice.while_compiling() if self._announced else nullcontext():
            try:
                return self.dispatcher.compile(signature)
            except _CUT_SHORT:
                self._known.clear()
                self.dispatcher.recompile()  # which empties the cache
                return self.dispatcher.compile(signature)


@cache
def _fingerprint(name: str) -> int:
    """A hash of a module's source, and of the kernels, constants and tuples that it imports."""
    module: Any = sys.modules[name]
    facts: list[object] = [zlib.crc32(module.__loader__.get_data(module.__file__))]
    for value in list(vars(module).values()):
        home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
        holds_kernels = not {"cpu", "_kernels"}.isdisjoint(str(home).split(".")[1:])
        if isinstance(value, int | float):
            facts.append(value)
        elif isinstance(value, type) and hasattr(value, "_fields"):
            facts.append(value._fields)
        elif holds_kernels and home != name:
            facts.append(_fingerprint(home) if home.startswith("torchgl.") else 0)
    return zlib.crc32(repr(facts).encode())


def _kind(arg: Any) -> Any:
    """What settles an argument's type. In a tuple, the first member settles the others."""
    if isinstance(arg, np.ndarray):
        return arg.dtype, arg.ndim, arg.flags.num
    return _kind(arg[0]) if isinstance(arg, tuple) else type(arg)


def kernel(function: Function) -> Function:
    """A kernel that only other kernels call."""
    return cast(Function, numba.njit(**_INNER, **_OPTIONS)(function))


def loop(function: Function) -> Function:
    """A kernel that neither makes nor returns arrays, and so needs no reference counting.

    A loop that passes arrays on belongs in one: elsewhere it may count references at each turn.
    """
    return cast(Function, numba.njit(**_INNER, _nrt=False, **_OPTIONS)(function))


def inline(function: Function) -> Function:
    """A `loop` that is copied into each caller, where its constant arguments fold away."""
    options = {**_INNER, "_nrt": False, "forceinline": True, **_OPTIONS}
    return cast(Function, numba.njit(**options)(function))


@intrinsic
def zero(_: Any) -> Any:
    """0 as a plain integer. A literal 0 would make numba compile each callee a second time."""
    return numba.types.intp(), lambda context, *_: context.get_constant(numba.types.intp, 0)


@intrinsic
def borrow(_: Any, arrays: Any) -> Any:
    """Tuples of arrays that the caller keeps alive, without their slow, atomic reference counts."""

    def disowned(context: Any, builder: Any, value: Any, kind: Any) -> Any:
        if isinstance(kind, numba.types.Array):
            owner = context.data_model_manager[kind].get_field_position("meminfo")
            nobody = builder.extract_value(value, owner).type(None)
            return builder.insert_value(value, nobody, owner)
        for k, member in enumerate(kind):
            part = disowned(context, builder, builder.extract_value(value, k), member)
            value = builder.insert_value(value, part, k)
        return value

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return disowned(context, builder, args[0], arrays)

    return arrays(arrays), generate
