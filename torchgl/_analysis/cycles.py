"""Taking a cycle of known length out of a whole series."""

import numpy as np
import pandas as pd
from numpy import ndarray

# Beside a gap, a mean over one cycle takes in some of its shape. A round takes most of that back.
GAP_ROUNDS = 6


def cycle(xs: ndarray, period: int, known: int | None = None) -> ndarray:
    """For each step of `xs`, [T, ...], its phase's mean over the first `known` steps, or all.

    Each reading counts less the mean of the cycle around it, or drift would pass for a shape.
    """
    table = pd.DataFrame(xs[:known].reshape(len(xs[:known]), -1))
    means = _phase_means(table, period)
    with_gaps = table.loc[:, table.isna().any()]
    if not with_gaps.empty:
        for _ in range(GAP_ROUNDS):
            so_far = means[with_gaps.columns].to_numpy()[table.index % period]
            means[with_gaps.columns] += _phase_means(with_gaps - so_far, period)
    means = means * (table.max() > table.min())  # or rounding would make a constant vary
    return np.asarray(means.to_numpy()[np.arange(len(xs)) % period].reshape(xs.shape))


def _phase_means(table: pd.DataFrame, period: int) -> pd.DataFrame:
    around = table.rolling(period, min_periods=1, center=True).mean()
    rest = (table - around).iloc[period // 2 : len(table) - period // 2]
    return rest.groupby(rest.index % period).mean().reindex(range(period)).fillna(0)
