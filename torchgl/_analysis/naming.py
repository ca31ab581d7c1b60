"""The names of a series' nodes."""

from typing import Any


def names_of(xs: Any, n: int) -> list[Any]:
    """Those of a DataFrame or a `data.Series`, or else the positions."""
    if hasattr(xs, "iloc"):
        return list(xs.columns)
    return list(xs.names if is_series(xs) else range(n))


def values_of(xs: Any) -> Any:
    """The readings of a `data.Series`. Anything else stays as it is."""
    return xs.values if is_series(xs) else xs


def is_series(xs: Any) -> bool:
    """Whether it is a `data.Series`, without importing pandas to ask."""
    return all(hasattr(xs, field) for field in ("values", "names", "times"))
