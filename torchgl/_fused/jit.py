"""How kernels are compiled, cached and called.

Each is serial: numba's thread pools change torch's thread count and kill forked workers. They
use no fast-math, since infinity and NaN both carry meaning here.
"""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_HERE = Path(__file__).parent
_SOURCES = [*_HERE.glob("*.py"), _HERE.parent / "_settings.py", _HERE.parent / "_state.py"]
_DIGEST = sum(zlib.crc32(path.read_bytes()) for path in _SOURCES)


def entry(function: Function) -> Function:
    """A kernel that Python may call. It is cached on disk, with all that it calls.

    numba watches only the kernel's own file for changes, so the others enter the cache's name.
    """
    function.__qualname__ += f"_{_DIGEST:x}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # no folder can be written to: compile in each process
        return cast(Function, numba.njit(**_OPTIONS)(function))


def kernel(function: Function) -> Function:
    """A kernel that only other kernels call."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def loop(function: Function) -> Function:
    """A kernel that neither makes nor returns arrays, and so needs no reference counting.

    A loop that passes arrays on belongs in one: elsewhere it may count references at each turn.
    """
    return cast(Function, numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function))


def inline(function: Function) -> Function:
    """A `loop` that is copied into each caller, where its constant arguments fold away."""
    options = {"no_cpython_wrapper": True, "_nrt": False, "forceinline": True, **_OPTIONS}
    return cast(Function, numba.njit(**options)(function))


@intrinsic
def borrow(_: Any, arrays: Any) -> Any:
    """A tuple of arrays that the caller keeps alive, without its slow, atomic reference counts."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        for k, array in enumerate(arrays):
            owner = [k, context.data_model_manager[array].get_field_position("meminfo")]
            nobody = builder.extract_value(value, owner).type(None)
            value = builder.insert_value(value, nobody, owner)
        return value

    return arrays(arrays), generate


@cache
def direct(function: Function, dtype: Any) -> Function:
    """An `entry` for callers whose argument types depend on `dtype` alone.

    It finds them once. numba would do so at each call, which takes longer than a small step.
    """
    compiled: list[Any] = []

    def call(*args: Any) -> Any:
        if not compiled:
            compiled.append(cast(Any, function).compile(tuple(map(numba.typeof, args))))
        return compiled[0](*args)

    return cast(Function, call)
