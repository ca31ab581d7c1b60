"""How kernels are compiled, cached and called.

Each is serial: numba's thread pools change torch's thread count and kill forked workers. They
use no fast-math, since infinity and NaN both carry meaning here, and so the optimiser cannot change
a result. Loops stand in place of NumPy's array expressions, which are slow to compile.
"""

import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import intrinsic

from torchgl._backends import interrupts
from torchgl._backends.cpu.toolkit.parts import Part

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_PART: dict[str, Any] = {"no_cpython_wrapper": True, "pipeline_class": Part}
_PACKAGE = Path(__file__).parents[3]
_PLAIN = ("__init__", "backend", "exact", "predictive")  # files with no kernel
_SOURCES = [path for path in _PACKAGE.glob("_backends/cpu/**/*.py") if path.stem not in _PLAIN]
_SOURCES += [
    _PACKAGE / f"{name}.py" for name in ("_backends/constants", "_model/ranges", "_model/state")
]
_DIGEST = sum(zlib.crc32(path.read_bytes()) for path in _SOURCES)


class _Notice(event.Listener):  # type: ignore[misc]
    """Says once why the process is about to fall silent. A cached kernel sets off nothing."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and sys.stderr:
            self.said, cached = True, started.data["dispatcher"].stats.cache_path is not None
            print(
                "torchgl: compiling CPU kernels, which takes up to half a minute "
                + (
                    "and is then cached"
                    if cached
                    else "in every process, as no cache can be written"
                )
                + ". To keep them, point NUMBA_CACHE_DIR at a lasting, writable folder; "
                "TORCHGL_BACKEND=tensor needs none, but is slower.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, ended: Any) -> None:
        pass


_NOTICE = _Notice()


class Entry:
    """A kernel that Python calls. It is cached on disk, with all that it calls."""

    def __init__(self, function: Any) -> None:
        function = getattr(function, "py_func", function)
        # numba watches only the kernel's own file for changes, so the others enter the cache's name
        function.__qualname__ += f"_{_DIGEST:x}"
        try:
            self.dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
        except RuntimeError:  # no folder can be written to: compile in each process
            self.dispatcher = numba.njit(**_OPTIONS)(function)
        self._known: dict[tuple[Any, ...], Any] = {}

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
            with event.install_listener("numba:compile", _NOTICE):
                self._known[key] = self.dispatcher.compile(tuple(map(numba.typeof, args)))
        return cast(Callable[..., Any], self._known[key])


def _kind(arg: Any) -> Any:
    """What settles an argument's type. In a tuple, the first member settles the others."""
    if isinstance(arg, np.ndarray):
        return arg.dtype, arg.ndim, arg.flags.num
    return _kind(arg[0]) if isinstance(arg, tuple) else type(arg)


def kernel(function: Function) -> Function:
    """A kernel that only other kernels call."""
    return cast(Function, numba.njit(**_PART, **_OPTIONS)(function))


def loop(function: Function) -> Function:
    """A kernel that neither makes nor returns arrays, and so needs no reference counting.

    A loop that passes arrays on belongs in one: elsewhere it may count references at each turn.
    """
    return cast(Function, numba.njit(**_PART, _nrt=False, **_OPTIONS)(function))


def inline(function: Function) -> Function:
    """A `loop` that is copied into each caller, where its constant arguments fold away."""
    options = {**_PART, "_nrt": False, "forceinline": True, **_OPTIONS}
    return cast(Function, numba.njit(**options)(function))


@intrinsic
def borrow(_: Any, arrays: Any) -> Any:
    """Tuples of arrays that the caller keeps alive, without their slow, atomic reference counts."""

    def disowned(context: Any, builder: Any, value: Any, kind: Any) -> Any:
        if isinstance(kind, numba.types.Array):
            owner = context.data_model_manager[kind].get_field_position("meminfo")
            return builder.insert_value(
                value, builder.extract_value(value, owner).type(None), owner
            )
        for k, member in enumerate(kind):
            part = disowned(context, builder, builder.extract_value(value, k), member)
            value = builder.insert_value(value, part, k)
        return value

    return arrays(arrays), lambda context, builder, _, args: disowned(
        context, builder, args[0], arrays
    )
