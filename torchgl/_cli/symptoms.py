"""What would mislead a layer in a series: drift, a common cause, and zeros that stand for outages.

Each function takes [T, N] or [T, N, F] with NaN for a missing reading, and looks at a sample of
the nodes if there are many. They rather miss a faint symptom than report one that is not there.
"""

import numpy as np
import pandas as pd
from numpy import ndarray

from torchgl._core.periods import MAX_STEPS, some_of, standardized_sample

# The numbers of parts that a series is cut into, each with the share of a node's variance that has
# to lie between their means.
DRIFT_THRESHOLDS = {5: 0.45, 10: 0.65}
MIN_DRIFTING_SHARE = 0.25  # of the nodes
MIN_READINGS = 30  # of a node that counts as drifting


def drifts(xs: ndarray) -> bool:
    """Whether many nodes have a level that wanders: their variance lies between long stretches."""
    table = pd.DataFrame(standardized_sample(xs))
    counts = table.count()
    drifting = np.zeros(table.shape[1], bool)
    for parts, least in DRIFT_THRESHOLDS.items():
        part_means = table.groupby(table.index * parts // len(table)).transform("mean")
        variance_within = (table - part_means).pow(2).sum() / (counts - parts).clip(lower=1)
        share_between = 1 - variance_within / table.var()
        drifting |= ((share_between > least) & (counts >= MIN_READINGS)).to_numpy()
    return bool(drifting.sum() >= max(2, MIN_DRIFTING_SHARE * len(drifting)))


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
    n = changes.shape[1]
    if n < 2:
        return 0.0
    variances = np.linalg.eigvalsh(changes.T @ changes)
    chance = (1 + np.sqrt(n / len(changes))) ** 2 / n
    return float(variances[-1] / variances.sum() - chance)


def _falls_to_zero(column: ndarray) -> bool:
    """Counts, rain and sunshine come to 0 through small values. A failing sensor does not."""
    x = np.abs(column[~np.isnan(column)])
    is_zero = x == 0
    zero_count = is_zero.sum()
    has_some_zeros = max(3, 0.005 * len(x)) <= zero_count < 0.5 * len(x)
    levels = np.unique(x)
    if not has_some_zeros or len(levels) < 4:
        return False
    others = x[~is_zero]
    typical = np.median(others)
    is_finely_measured = typical >= 10 * np.diff(levels).min()
    is_rarely_small = np.count_nonzero(others < typical / 4) < min(0.1 * len(others), zero_count)
    beside_zeros = (x[1:] + x[:-1])[is_zero[1:] != is_zero[:-1]]
    falls_abruptly = np.median(beside_zeros) > 0.7 * typical
    return bool(is_finely_measured and is_rarely_small and falls_abruptly)
