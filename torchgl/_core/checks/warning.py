"""Warnings that point at the user's line."""

import inspect
import traceback
import warnings


class GraphWarning(UserWarning):
    """One of ours, which the command tells from those of other libraries."""


def warn(message: str) -> None:
    """Warn at the first caller outside this package and torch."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    packages = [frame.f_globals.get("__name__", "").split(".")[0] for frame in frames]
    depth = next(
        (
            k
            for k, name in enumerate(packages)
            if name not in ("torchgl", "torch", "contextlib", "importlib")
        ),
        0,
    )
    warnings.warn(message, GraphWarning, stacklevel=depth + 1)
