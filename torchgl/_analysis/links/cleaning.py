"""What `find_links` takes out of a series, since nodes that share it would look linked."""

import numpy as np
import pandas as pd
from numpy import ndarray

from torchgl._analysis.cycles import cycle

SPIKE = 3  # times a node's 99th percentile of changes, beyond both its neighbours in time
READINGS_A_DEGREE = 160  # of the polynomial for a trend. More degrees would link random walks.
MAX_DEGREE = 20
JUMP = 2.5  # the median node's change, in upper quartiles of its changes
MAX_JUMPS = 5
STORM_SPAN = 10  # steps, over which the nodes' recent errors are averaged
CALM = 1.5  # times their usual size, up to which a step has its full weight
SHOCK = 4  # the same for the median error within a step


def cleaned(xs: ndarray, period: int | None) -> ndarray:
    """`xs`, [T, N, F], without lone spikes, its cycle or a smooth trend, at a variance of 1.

    What has nothing left is missing.
    """
    x = xs.reshape(len(xs), -1)
    x = x - np.fmin.reduce(x)
    extent = np.fmax.reduce(x)
    x /= np.where(extent > 0, extent, np.nan)
    x[_spikes(x)] = np.nan
    if period:
        x -= cycle(x, period)
    read = ~np.isnan(x)
    jumps = _jumps(x)
    x = np.where(read, x, 0)
    x = (x - _trend(x, read, jumps)) * read
    spread = np.sqrt(np.einsum("tn,tn->n", x, x) / read.sum(0).clip(1))
    return np.where(read, x / np.where(spread > 1e-12, spread, np.nan), np.nan).reshape(xs.shape)


def weights(errors: ndarray, usable: ndarray) -> ndarray:
    """A weight for each row of `errors`, [N, rows], which is below 1 where all nodes err.

    Otherwise a few stormy steps would decide every regression, on less evidence than it seems.
    """
    squares = pd.DataFrame(np.where(usable, errors * errors, np.nan).T)
    squares /= squares.quantile(0.75).clip(lower=1e-3 * squares.mean() + 1e-300)
    recent = squares.mean(axis=1).ewm(span=STORM_SPAN).mean().shift().bfill()
    now = squares.median(axis=1)
    excess = np.fmax(recent / (CALM * recent.quantile(0.25)), now / (SHOCK * now.median()))
    return np.asarray(1 / excess.fillna(1).clip(1, 1e12))


def _spikes(x: ndarray) -> ndarray:
    filled = pd.DataFrame(x).ffill().bfill().to_numpy()
    padded = np.concatenate([filled[2:3], filled, filled[-3:-2]])
    low = np.minimum(padded[:-2], padded[2:])
    high = np.maximum(padded[:-2], padded[2:])
    changes = np.sort(np.abs(np.diff(filled, axis=0)).T)
    rank = len(x) - 2 - ((~np.isnan(x)).sum(0) // 100).clip(2)  # one spike makes two changes
    usual = changes[np.arange(len(changes)), rank]
    return np.asarray((np.maximum(low - x, x - high) > SPIKE * usual) & (usual > 0))


def _jumps(x: ndarray) -> ndarray:
    """The few steps at which most nodes leap, as after a recalibration."""
    changes = pd.DataFrame(x[:, :: 1 + x.shape[1] // 100]).diff().abs()
    leaps = (changes / changes.quantile(0.75)).median(axis=1).nlargest(MAX_JUMPS)
    return np.asarray(leaps.index[leaps > JUMP])


def _trend(x: ndarray, read: ndarray, jumps: ndarray) -> ndarray:
    """Each column's least-squares polynomial and jumps. The degree grows with its readings."""

    def basis(steps: ndarray) -> ndarray:
        degree = min(2 + len(steps) // READINGS_A_DEGREE, MAX_DEGREE)
        curves = np.polynomial.legendre.legvander(np.interp(steps, steps[[0, -1]], [-1, 1]), degree)
        return np.hstack([curves, steps[:, None] >= jumps])

    whole = np.linalg.qr(basis(np.arange(len(x))))[0]
    trend = whole @ (whole.T @ x)
    for k in np.flatnonzero(read.any(0) & ~read.all(0)):
        steps = np.flatnonzero(read[:, k])
        curves = basis(steps)
        coefficients = np.linalg.lstsq(curves.T @ curves, x[steps, k] @ curves, rcond=1e-12)[0]
        trend[steps, k] = curves @ coefficients
    return np.asarray(trend)
