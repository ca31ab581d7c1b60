"""What any numba kernel needs. numba itself is imported only by `load`."""

import importlib
import sys
from functools import cache
from types import ModuleType

from torchgl._core.checks.warning import warn


def load(name: str) -> ModuleType | None:
    """Import a module of kernels, or give None if numba cannot run them."""
    return importlib.import_module(name) if _usable() else None


@cache
def _usable() -> bool:
    # numba often lags behind a new Python or NumPy, and may then fail in any way.
    try:
        _probe(deferred=True)
    except Exception:
        try:
            _probe(deferred=False)
        except Exception as error:
            cause = str(error).strip().split("\n")[0]
            warn(
                f"numba cannot run the CPU kernels ({type(error).__name__}: {cause}), so the "
                "slower tensor back end takes their place. Install a numba that fits your Python "
                "and NumPy, or set TORCHGL_BACKEND=tensor to go on without this warning"
            )
            return False
    return True


def _probe(deferred: bool) -> None:
    """Choose the pipeline for inner kernels, and raise an error unless it works."""
    home = "torchgl._kernels.deferred" if deferred else "numba.core.compiler"
    jit = importlib.import_module("torchgl._kernels.jit")
    jit.set_inner_pipeline(importlib.import_module(home).Compiler)
    sys.modules.pop("torchgl._kernels.probe", None)  # whose kernels have the earlier pipeline
    importlib.import_module("torchgl._kernels.probe").run(deferred)
