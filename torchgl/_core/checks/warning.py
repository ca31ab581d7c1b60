"""Warnings that point at the user's line."""

import inspect
import traceback
import warnings

SKIPPED_PACKAGES = ("torchgl", "torch", "contextlib", "importlib")


class GraphWarning(UserWarning):
    """A warning of this package, which the command tells from those of other libraries."""


def warn(message: str) -> None:
    """Warn at the first caller outside this package and torch."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    packages = [frame.f_globals.get("__name__", "").split(".")[0] for frame in frames]
    outside = [depth for depth, name in enumerate(packages) if name not in SKIPPED_PACKAGES]
    depth = outside[0] if outside else 0
    warnings.warn(message, GraphWarning, stacklevel=depth + 1)
