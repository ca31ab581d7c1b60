"""Finding the length of a cycle in a series, [T, N] or [T, N, F], with NaN for a missing reading.

It looks at a sample of the nodes if there are many, and rather misses a faint cycle than reports
one that is not there.
"""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from numpy import ndarray

MAX_COLUMNS = 64
MAX_STEPS = 20_000
MAX_CELLS = 150_000  # in the search for a cycle
MIN_CYCLES = 4
FOLDS = 12
PEAKS = 6  # of an autocorrelation, that are tried as the cycle's length
MIN_SHARE = 0.1  # of the variance, that a cycle has to explain
MIN_Z = 5.5  # the standard errors by which that share has to exceed 0
NEARLY = 0.8  # of a longer cycle's share, with which a divisor of its length is preferred
USUAL_PERIODS = (12, 24, 48, 52, 60, 96, 144, 168, 288, 336, 365, 672, 720, 1008, 1440, 2016, 2880)


def find_period(xs: ndarray) -> int | None:
    """The length of a cycle that keeps its phase throughout and that `period` would take away."""
    xs = xs[-MAX_STEPS:]
    x = standardized_sample(xs, min(MAX_COLUMNS, MAX_CELLS // max(len(xs), 1)))
    longest = len(x) // MIN_CYCLES
    if longest < 4 or not x.shape[1]:
        return None

    @cache
    def measured(length: int) -> tuple[float, float]:
        return _repetition(x, length) if 2 <= length <= longest else (0, 0)

    def share(length: int) -> float:
        return measured(length)[0]

    def z_score(length: int) -> float:
        return measured(length)[1]

    def best_nearby(length: int) -> int:
        while True:
            better = max(length, length - 1, length + 1, key=share)
            if better == length:
                return length
            length = better

    guesses = {*_peaks(x, longest), *_peaks(standardized_sample(np.diff(x, axis=0)), longest)}
    lengths = sorted(map(best_nearby, guesses))
    significant = [length for length in lengths if z_score(length) > MIN_Z]
    best = max(significant, key=share, default=0)
    if share(best) < MIN_SHARE:
        return None
    parts = {round(best / k) for k in range(1, best // 2 + 1) if k <= 8 or best % k == 0}
    found = best_nearby(min(part for part in parts if share(part) >= NEARLY * share(best)))
    # A few smooth cycles fix their length only roughly, so the clock or the calendar settles it.
    usual = min(USUAL_PERIODS, key=lambda length: abs(length - found))
    near = abs(usual - found) <= max(1, found / 50)
    return usual if near and share(usual) >= 0.95 * share(found) else found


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
    highest = lags[heights >= NEARLY * heights.max(initial=0)]
    found: list[int] = highest[:1].tolist()  # the shortest of them, if there is any
    for lag in lags[np.argsort(-heights)].tolist():
        if len(found) < PEAKS and all(abs(lag - other) > other / 20 for other in found):
            found.append(lag)
    return found


def standardized_sample(xs: ndarray, most: int = MAX_COLUMNS) -> ndarray:
    """Some of the columns that vary, with their extremes held in, at a variance of 1."""
    x = xs.reshape(len(xs), -1)
    if not len(x):
        return x[:, :0]
    varying = np.flatnonzero(np.fmin.reduce(x) < np.fmax.reduce(x))
    x = x[:, some_of(varying, most)].astype(float)
    if not x.size:
        return x
    low, high = np.nanquantile(x, [0.01, 0.99], axis=0)
    x = x.clip(low, high)[:, low < high]
    return np.asarray((x - np.nanmean(x, 0)) / np.nanstd(x, 0))


def some_of(columns: ndarray, most: int = MAX_COLUMNS) -> ndarray:
    if len(columns) <= most:
        return columns
    return np.sort(np.random.default_rng(0).choice(columns, most, replace=False))
