"""Taking a cycle of known length out of a whole series."""

import numpy as np
import pandas as pd
from numpy import ndarray


def cycle(xs: ndarray, period: int, known: int | None = None) -> ndarray:
    """For each step of `xs`, [T, ...], its phase's mean over the first `known` steps, or all.

    Each reading counts less the mean of the cycle around it, or drift would pass for a shape.
    """
    table = pd.DataFrame(xs[:known].reshape(len(xs[:known]), -1))
    around = table.rolling(period, min_periods=1, center=True).mean()
    rest = (table - around).iloc[period // 2 : len(table) - period // 2]
    means = rest.groupby(rest.index % period).mean().reindex(range(period)).fillna(0)
    means = means * (table.max() > table.min())  # or rounding would make a constant vary
    return np.asarray(means.to_numpy()[np.arange(len(xs)) % period].reshape(xs.shape))
