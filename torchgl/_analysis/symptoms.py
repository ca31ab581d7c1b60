"""What would mislead a layer in a series: drift, a cycle, and zeros that stand for outages.

Each function takes [T, N] or [T, N, F] with NaN for a missing reading, and looks at a sample of
the nodes if there are many. They rather miss a faint symptom than report one that is not there.
"""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from numpy import ndarray

MAX_COLUMNS = 64
MAX_STEPS = 20_000
MAX_CELLS = 150_000  # in the search for a cycle
DRIFT = {5: 0.45, 10: 0.65}  # parts of a series, and the share of the variance between their means
DRIFTING = 0.25  # the share of the nodes that have to drift
MIN_READINGS = 30  # of a node that counts as drifting
MIN_CYCLES = 4
FOLDS = 12
PEAKS = 6  # of an autocorrelation, that are tried as the cycle's length
MIN_SHARE = 0.1  # of the variance, that a cycle has to explain
MIN_Z = 5.5  # the standard errors by which that share has to exceed 0
NEARLY = 0.8  # of a longer cycle's share, with which a divisor of its length is preferred
USUAL_PERIODS = (12, 24, 48, 52, 60, 96, 144, 168, 288, 336, 365, 672, 720, 1008, 1440, 2016, 2880)


def drifts(xs: ndarray) -> bool:
    """Whether many nodes have a level that wanders: their variance lies between long stretches."""
    table = pd.DataFrame(_standardized(xs))
    counts = table.count()
    drifting = np.zeros(table.shape[1], bool)
    for parts, least in DRIFT.items():
        within = table - table.groupby(table.index * parts // len(table)).transform("mean")
        between = 1 - within.pow(2).sum() / (counts - parts).clip(lower=1) / table.var()
        drifting |= ((between > least) & (counts >= MIN_READINGS)).to_numpy()
    return bool(drifting.sum() >= max(2, DRIFTING * len(drifting)))


def cycle(xs: ndarray) -> int | None:
    """The length of a cycle that keeps its phase throughout and that `period` would take away."""
    xs = xs[-MAX_STEPS:]
    x = _standardized(xs, min(MAX_COLUMNS, MAX_CELLS // max(len(xs), 1)))
    longest = len(x) // MIN_CYCLES
    if longest < 4 or not x.shape[1]:
        return None

    @cache
    def measured(length: int) -> tuple[float, float]:
        return _repetition(x, length) if 2 <= length <= longest else (0, 0)

    def share(length: int) -> float:
        return measured(length)[0]

    def best_nearby(length: int) -> int:
        while (better := max(length, length - 1, length + 1, key=share)) != length:
            length = better
        return length

    guesses = {*_peaks(x, longest), *_peaks(_standardized(np.diff(x, axis=0)), longest)}
    significant = [
        length for length in sorted(map(best_nearby, guesses)) if measured(length)[1] > MIN_Z
    ]
    best = max(significant, key=share, default=0)
    if share(best) < MIN_SHARE:
        return None
    parts = {round(best / k) for k in range(1, best // 2 + 1) if k <= 8 or best % k == 0}
    found = best_nearby(min(part for part in parts if share(part) >= NEARLY * share(best)))
    # A few smooth cycles fix their length only roughly, so the clock or the calendar settles it.
    usual = min(USUAL_PERIODS, key=lambda length: abs(length - found))
    near = abs(usual - found) <= max(1, found / 50)
    return usual if near and share(usual) >= 0.95 * share(found) else found


def outages(xs: ndarray) -> float:
    """The share of the readings that are 0, if most of those look like outages, and otherwise 0."""
    x = xs.reshape(len(xs), -1)
    zeros = (x == 0).sum(0)
    columns = _some(np.flatnonzero(zeros))
    abrupt = [column for column in columns if _falls_to_zero(x[:, column])]
    if 2 * zeros[abrupt].sum() <= zeros[columns].sum():
        return 0.0
    return float(zeros.sum() / np.count_nonzero(~np.isnan(x)))


def common_share(xs: ndarray) -> float:
    """The share of the variance of the nodes' changes in their first principal component.

    What that is by chance among independent nodes has been taken off.
    """
    first_feature = xs.reshape(*xs.shape[:2], -1)[-MAX_STEPS:, :, 0]
    changes = np.nan_to_num(_standardized(np.diff(first_feature, axis=0)))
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


def _repetition(x: ndarray, length: int) -> tuple[float, float]:
    """The share of the variance, drift aside, in the shape that all parts of the series repeat.

    It is the mean covariance of the parts' shapes. The second result says how far that is beyond
    what the same shapes would give at random phases, in standard deviations.
    """
    cycles = len(x) // length
    table = pd.DataFrame(x)
    level = table.rolling(length, min_periods=1, center=True).mean()
    rest = table - level
    rest = (rest / rest.std().clip(lower=1e-9)).to_numpy()[-cycles * length :]
    folds = np.array_split(rest.reshape(cycles, length, -1), min(cycles, FOLDS))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a phase never read
        shapes = np.stack([np.nanmean(fold, 0) for fold in folds])
        shapes -= np.nanmean(shapes, 1, keepdims=True)
    read = 1.0 - np.isnan(shapes).reshape(len(folds), -1)
    spectra = np.fft.fft(np.nan_to_num(shapes), axis=1).transpose(1, 0, 2)
    crossed = spectra @ spectra.conj().transpose(0, 2, 1) / (length * read @ read.T).clip(1)
    pairs = crossed[:, *np.triu_indices(len(folds), 1)]  # by frequency and pair of parts
    total = float(pairs.real.sum())
    chance = float(np.linalg.norm(pairs))
    return total / pairs.shape[1], total / chance if chance else 0


def _peaks(x: ndarray, longest: int) -> list[int]:
    """The lags at which the nodes' mean autocorrelation stands highest above the dip before it."""

    def lagged_sums(values: ndarray) -> ndarray:
        power = np.abs(np.fft.rfft(values, 2 * len(x), axis=0)) ** 2
        return np.fft.irfft(power.sum(1))[: longest + 2]

    r = lagged_sums(np.nan_to_num(x)) / lagged_sums(1.0 - np.isnan(x)).clip(1)
    lags = np.arange(2, longest + 1)
    lags = lags[(r[lags] > r[lags - 1]) & (r[lags] >= r[lags + 1])]
    heights = r[lags] - np.minimum.accumulate(r)[lags]
    found: list[int] = lags[heights >= NEARLY * heights.max(initial=0)][:1].tolist()  # the shortest
    for lag in lags[np.argsort(-heights)].tolist():
        if len(found) < PEAKS and all(abs(lag - other) > other / 20 for other in found):
            found.append(lag)
    return found


def _standardized(xs: ndarray, most: int = MAX_COLUMNS) -> ndarray:
    """Some of the columns that vary, with their extremes held in, at a variance of 1."""
    x = xs.reshape(len(xs), -1)
    if not len(x):
        return x[:, :0]
    x = x[:, _some(np.flatnonzero(np.fmin.reduce(x) < np.fmax.reduce(x)), most)].astype(float)
    if not x.size:
        return x
    low, high = np.nanquantile(x, [0.01, 0.99], axis=0)
    x = x.clip(low, high)[:, low < high]
    return np.asarray((x - np.nanmean(x, 0)) / np.nanstd(x, 0))


def _some(columns: ndarray, most: int = MAX_COLUMNS) -> ndarray:
    if len(columns) <= most:
        return columns
    return np.sort(np.random.default_rng(0).choice(columns, most, replace=False))
