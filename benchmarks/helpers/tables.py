"""Markdown tables."""

from collections.abc import Iterable, Sequence

import numpy as np


def markdown(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [head, ["---"] * len(head), *rows])


def signed(value: float) -> str:
    """To one decimal, with a true minus sign."""
    return "0.0" if abs(value) < 0.05 else f"{value:+.1f}".replace("-", "−")


def over_seeds(values: np.ndarray) -> str:
    """The mean and the standard deviation."""
    return f"{signed(values.mean())} ± {values.std(ddof=int(len(values) > 1)):.1f}"
