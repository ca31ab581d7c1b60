"""One target's regression: which of many columns it needs, and how sure each of those is."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

TINY = 1e-10  # of a variance: what other columns leave of it counts as nothing below this
PAIR_PENALTY = 4.0  # about what a second degree of freedom adds to a rare χ²


class Search:
    """Forward selection on covariances alone. Each node has `width` columns, as in `Lagged`.

    Attributes:
        residual_covariance: The covariance of each column with what is still unexplained.
        residual_variance: The variance of each column that the columns so far leave.
        with_next: The same for its covariance with the next column.
    """

    def __init__(self, gram: ndarray, cross: ndarray, width: int, barred: list[int]) -> None:
        self.gram = gram
        self.width = width
        self.factors: list[ndarray] = []
        self.residual_covariance = cross.copy()
        self.residual_variance = gram.diagonal().copy()
        self.with_next = gram.diagonal(1).copy()
        self.floor = TINY * self.residual_variance
        self.residual_variance[barred] = 0

    def enter(self, k: int) -> float:
        """Take column k in, and return the variance that it explains."""
        if self.residual_variance[k] <= self.floor[k]:
            return 0
        root = math.sqrt(self.residual_variance[k])
        factor = self.gram[k].copy()
        for earlier in self.factors:
            factor -= earlier[k] * earlier
        factor /= root
        step = self.residual_covariance[k] / root
        self.residual_covariance -= step * factor
        self.residual_variance -= factor * factor
        self.with_next -= factor[:-1] * factor[1:]
        self.factors.append(factor)
        return float(step * step)

    def run(self, variance: float, rows: int, threshold: float, most: int) -> list[int]:
        """Add the best column until none has a χ² of `threshold`, or there are `most`.

        A node's last two columns can only follow one of its lags. Two lags in a row may enter
        together, since one reading of a smooth source says little, and its change a lot.
        """
        is_lag = np.arange(len(self.residual_covariance)) % self.width < max(self.width - 2, 1)
        allowed = is_lag.copy()
        chosen: list[int] = []
        least = TINY * variance
        while len(chosen) < most and variance > least:
            residual_variance = np.where(
                self.residual_variance > self.floor, self.residual_variance, np.inf
            )
            gains = self.residual_covariance**2 / residual_variance * allowed
            best = [int(gains.argmax())]
            score = rows * gains.max() / variance
            if self.width > 1:
                both = (gains[:-1] + self._gains_of_next(residual_variance)) * is_lag[:-1]
                pair_score = rows * both.max() / variance - PAIR_PENALTY
                if pair_score > score:
                    best = [int(both.argmax()), int(both.argmax()) + 1]
                    score = pair_score
            if score < threshold:
                break
            explained = [self.enter(k) for k in best]
            variance -= sum(explained)
            chosen += best
            first = best[0] - best[0] % self.width
            allowed[first : first + self.width] = True
        return list(dict.fromkeys(chosen))

    def _gains_of_next(self, residual_variance: ndarray) -> ndarray:
        slope = self.with_next / residual_variance[:-1]
        rest = self.residual_variance[1:] - slope * self.with_next
        gains = (self.residual_covariance[1:] - slope * self.residual_covariance[:-1]) ** 2
        return np.asarray(gains / np.where(rest > self.floor[1:], rest, np.inf))


class Fit(NamedTuple):
    """A weighted regression with an intercept. `x` and `errors` carry the weights' roots."""

    kept: list[int]  # places among the columns that were offered
    coefficients: ndarray
    t: ndarray
    x: ndarray
    inverse: ndarray  # of x xᵀ
    errors: ndarray


def fit(x: ndarray, y: ndarray, weights: ndarray, thresholds: ndarray) -> Fit:
    """Regress `y` on the columns `x`, [K, rows], and drop the weakest until every t² passes."""
    roots = np.sqrt(weights)
    shares = weights / weights.sum()
    x = (x - (x @ shares)[:, None]) * roots
    y = (y - y @ shares) * roots
    gram = x @ x.T
    cross = x @ y
    total = float(y @ y)
    kept = _independent(gram)
    while True:
        inverse = np.linalg.inv(gram[kept][:, kept])
        b = inverse @ cross[kept]
        freedom = max(len(y) - len(kept) - 1, 1)
        noise = max(total - b @ cross[kept], TINY * total, 1e-300) / freedom
        t = b / np.sqrt(noise * np.abs(inverse.diagonal()))
        if (t * t >= thresholds[kept]).all():
            return Fit(kept, b, t, x[kept], inverse, y - b @ x[kept])
        weakest = (t * t / thresholds[kept].clip(TINY)).argmin()
        del kept[weakest]


def evidence(fitted: Fit, k: int, rows: ndarray | None = None) -> float:
    """How far coefficient k is from 0, in standard deviations.

    The usual test takes errors of one size, and rows that are independent. It is scaled down by
    how much more than that the column and the errors are large in the same steps, as under heavy
    tails, and move alike at the same frequencies, as under a shared rhythm or in several features.

    `rows` is a mask, [features, steps], of the rows that were fitted. By default they are a run.
    """
    # These are what the other columns leave of column k and of the target.
    column = fitted.inverse[k] @ fitted.x / fitted.inverse[k, k]
    target = fitted.errors + fitted.coefficients[k] * column
    freedom = max(len(column) - len(fitted.kept) - 1, 1)
    explained = fitted.t[k] ** 2 / (fitted.t[k] ** 2 + freedom)
    independent = max(float((column @ column) * (target @ target)), 1e-300)

    # A link alone raises the first by twice what it explains, which only a strong one is allowed.
    in_time = len(column) * np.square(column * target).sum() / independent / (1 + 2 * explained**2)
    if rows is None:
        rows = np.ones((1, len(column)), bool)
    both = np.zeros((2, *rows.shape))
    both[:, rows] = column, target
    in_frequency = redundancy(*both)
    return math.sqrt(freedom * explained / max(in_time, 1) / max(in_frequency, 1))


def redundancy(a: ndarray, b: ndarray) -> float:
    """How many rows of `a` and `b`, [features, steps], tell as much of their link as one should.

    It is the variance of their cross spectrum, summed over the features, against that of noise.
    """
    spectrum = (np.fft.rfft(a) * np.fft.rfft(b).conj()).sum(0)
    return float(len(a) * spectrum.var() / max(np.square(a).sum() * np.square(b).sum(), 1e-300))


def _independent(gram: ndarray) -> list[int]:
    """The columns that are no combination of those before them."""
    residual = gram.copy()
    kept = []
    for k in range(len(gram)):
        if residual[k, k] > 10 * TINY * gram[k, k] > 1e-30:
            kept.append(k)
            residual -= residual[k, :, None] * (residual[k] / residual[k, k])
    return kept
