"""The stages of `data.read_series`: text, cells, layout and times."""

import inspect
import warnings
from pathlib import Path


def warn(message: str) -> None:
    """Tell the caller of `read_series` what was assumed or left out."""
    package, frames = str(Path(__file__).parents[1]), inspect.stack(0)
    depth = next((k for k, f in enumerate(frames) if not f.filename.startswith(package)), 0)
    warnings.warn(message, stacklevel=depth + 1)
