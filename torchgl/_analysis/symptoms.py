"""What would mislead a layer in a series: drift, a common cause, and zeros that stand for outages.

Each function takes [T, N] or [T, N, F] with NaN for a missing reading, and looks at a sample of
the nodes if there are many. They rather miss a faint symptom than report one that is not there.
"""

import numpy as np
import pandas as pd
from numpy import ndarray

from torchgl._core.periods import MAX_STEPS, some_of, standardized_sample

DRIFT = {5: 0.45, 10: 0.65}  # parts of a series, and the share of the variance between their means
DRIFTING = 0.25  # the share of the nodes that have to drift
MIN_READINGS = 30  # of a node that counts as drifting


def drifts(xs: ndarray) -> bool:
    """Whether many nodes have a level that wanders: their variance lies between long stretches."""
    table = pd.DataFrame(standardized_sample(xs))
    counts = table.count()
    drifting = np.zeros(table.shape[1], bool)
    for parts, least in DRIFT.items():
        within = table - table.groupby(table.index * parts // len(table)).transform("mean")
        between = 1 - within.pow(2).sum() / (counts - parts).clip(lower=1) / table.var()
        drifting |= ((between > least) & (counts >= MIN_READINGS)).to_numpy()
    return bool(drifting.sum() >= max(2, DRIFTING * len(drifting)))


def outages(xs: ndarray) -> float:
    """The share of the readings that are 0, if most of those look like outages, and otherwise 0."""
    x = xs.reshape(len(xs), -1)
    zeros = (x == 0).sum(0)
    columns = some_of(np.flatnonzero(zeros))
    abrupt = [column for column in columns if _falls_to_zero(x[:, column])]
    if 2 * zeros[abrupt].sum() <= zeros[columns].sum():
        return 0.0
    return float(zeros.sum() / np.count_nonzero(~np.isnan(x)))


def common_share(xs: ndarray) -> float:
    """The share of the variance of the nodes' changes in their first principal component.

    What that is by chance among independent nodes has been taken off.
    """
    first_feature = xs.reshape(*xs.shape[:2], -1)[-MAX_STEPS:, :, 0]
    changes = np.nan_to_num(standardized_sample(np.diff(first_feature, axis=0)))
    if (n := changes.shape[1]) < 2:
        return 0.0
    variances = np.linalg.eigvalsh(changes.T @ changes)
    chance = (1 + np.sqrt(n / len(changes))) ** 2 / n
    return float(variances[-1] / variances.sum() - chance)


def _falls_to_zero(column: ndarray) -> bool:
    """Counts, rain and sunshine come to 0 through small values. A failing sensor does not."""
    x = np.abs(column[~np.isnan(column)])
    zero = x == 0
    if not max(3, 0.005 * len(x)) <= zero.sum() < 0.5 * len(x) or len(set(x)) < 4:
        return False
    typical = np.median(x[~zero])
    finest = np.diff(np.unique(x)).min()
    small = np.count_nonzero(x[~zero] < typical / 4)
    beside = (x[1:] + x[:-1])[zero[1:] != zero[:-1]]
    rarely_small = small < min(0.1 * (~zero).sum(), zero.sum())
    return bool(typical >= 10 * finest and rarely_small and np.median(beside) > 0.7 * typical)
