"""How kernels are compiled.

They are serial: numba's thread pools change torch's thread count and kill forked workers. And a
kernel calls only kernels of its own file, since numba's cache watches no other.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(*fastmath: str) -> Callable[[Function], Function]:
    """Compile on first use, with these LLVM fast-math flags and no others, and cache on disk."""

    def decorate(function: Function) -> Function:
        options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": set(fastmath)}
        try:
            return cast(Function, numba.njit(cache=True, **options)(function))
        except RuntimeError:  # no folder can be written to: compile in each process
            return cast(Function, numba.njit(**options)(function))

    return decorate
