"""Times as numbers, and the length of a step."""

import numpy as np
import pandas as pd
from numpy import ndarray


def numbers(times: pd.Index) -> ndarray:
    """Dates and clock times count microseconds, which reach any year."""
    return np.asarray(times.as_unit("us").asi8 if times.dtype.kind in "Mm" else times, float)


def interval(times: ndarray) -> float | None:
    """The length of a step. It is a mean, as months differ."""
    gaps = np.diff(times)
    gaps = gaps[gaps > 0]
    if not len(gaps):
        return None
    usual = np.quantile(gaps, 0.25, method="lower")
    return float(gaps[(gaps > usual / 1.5) & (gaps < 1.5 * usual)].mean())
