"""What any numba kernel needs. numba itself is imported only by `load`."""

import importlib
from functools import cache
from types import ModuleType

from torchgl._core.caller import warn


def load(name: str) -> ModuleType | None:
    """Import a module of kernels, or give None if numba cannot run them."""
    return importlib.import_module(name) if _usable() else None


@cache
def _usable() -> bool:
    try:
        from torchgl._kernels import probe

        probe.run()
    except Exception as error:  # numba often lags behind a new Python or NumPy, and fails any way
        cause = str(error).strip().split("\n")[0]
        warn(
            f"numba cannot run the CPU kernels ({type(error).__name__}: {cause}), so the slower "
            "tensor back end takes their place. Install a numba that fits your Python and NumPy, "
            "or set TORCHGL_BACKEND=tensor to go on without this warning"
        )
        return False
    return True
