"""Simulated series whose links are known: a sparse VAR, and nodes that have none."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray
from numpy.random import Generator
from scipy.signal import lfilter

PERIOD = 24


def sparse_var(n: int, steps: int, seed: int) -> tuple[ndarray, ndarray]:
    """Two sources a node, of either sign and a lag from 1 to 3: [lag - 1, source, target]."""
    g, targets = np.random.default_rng(seed), np.arange(n).repeat(2)
    sources = (targets + 1 + g.random((n, n - 1)).argsort()[:, :2].ravel()) % n
    lags, effects = g.integers(1, 4, 2 * n), g.choice([-1, 1], 2 * n) * g.uniform(0.2, 0.3, 2 * n)
    xs, coefficients = g.normal(size=(steps + 50, n)), np.zeros((3, n, n))
    for t in range(3, len(xs)):
        xs[t] += 0.3 * xs[t - 1] + (effects * xs[t - lags, sources]).reshape(n, 2).sum(1)
    coefficients[lags - 1, sources, targets] = effects
    return xs[50:], coefficients


def _time(e: ndarray) -> ndarray:
    return np.linspace(0, 1, len(e))[:, None]


def _storms(e: ndarray, g: Generator) -> ndarray:
    return np.asarray(e * np.exp(lfilter([0.3], [1, -0.97], g.normal(size=len(e))))[:, None])


def _spike(e: ndarray, g: Generator) -> ndarray:
    e = np.where(np.arange(e.shape[1]) % 2, e, e.cumsum(0))
    e[g.integers(len(e))] += 10 ** g.uniform(1, 6)
    return e


def _cycle(e: ndarray, g: Generator) -> ndarray:
    return np.asarray(e + 5 * np.resize(g.normal(size=PERIOD), len(e))[:, None])


def _late(e: ndarray, g: Generator) -> ndarray:
    starts = g.random(e.shape[1]) * (np.arange(e.shape[1]) % 2)
    return np.where(_time(e) < starts, np.nan, e.cumsum(0))


def _weekdays(e: ndarray, g: Generator) -> ndarray:
    hours = np.arange(len(e))[:, None]
    day = 10 * np.sqrt(2) * np.sin(2 * np.pi * hours / PERIOD + 0.3 * g.normal(size=e.shape[1]))
    return np.where(hours // PERIOD % 7 < 5, e + day, np.nan)


def _prices(e: ndarray, g: Generator, ticks: int = 8) -> ndarray:
    """Open, high, low and close."""
    path = g.normal(size=(ticks * len(e), e.shape[1])).cumsum(0).reshape(len(e), ticks, -1)
    return np.stack([path[:, 0], path.max(1), path.min(1), path[:, -1]], -1)


def ring(n: int, steps: int, seed: int, missing: float = 0) -> ndarray:
    """Each node follows itself and the one before it, a step later."""
    g = np.random.default_rng(seed)
    xs = g.normal(size=(steps, n))
    for t in range(1, steps):
        xs[t] += 0.3 * xs[t - 1] + 0.6 * np.roll(xs[t - 1], 1)
    return np.where(g.random(xs.shape) < missing, np.nan, xs)


# Each makes independent nodes from white noise.
INDEPENDENT: dict[str, Callable[[ndarray, Generator], ndarray]] = {
    "white noise": lambda e, g: e,
    "random walks": lambda e, g: e.cumsum(0),
    "trends": lambda e, g: e + 50 * g.normal(size=e.shape[1]) * _time(e) ** g.uniform(1, 3),
    "strongly autocorrelated": lambda e, g: lfilter([1], [1, -1.7, 0.72], e, axis=0),
    "heavy tails": lambda e, g: g.standard_t(2, e.shape),
    "shared volatility": _storms,
    "one spike in all nodes": _spike,
    "a declared cycle": _cycle,
    "a declared cycle, with weekends missing": _weekdays,
    "open, high, low and close": _prices,
    "one signal in four features": lambda e, g: e[..., None] + 0.1 * g.normal(size=(*e.shape, 4)),
    "less their mean": lambda e, g: (e - e.mean(1, keepdims=True)).round(2),
    "a total beside its parts": lambda e, g: np.c_[e[:, 1:], e[:, 1:9].sum(1)],
    "gaps": lambda e, g: np.where(g.random(e.shape) < 0.3, np.nan, e.cumsum(0)),
    "late nodes": _late,
    "one lasting jump in all nodes": lambda e, g: e + 8 * (_time(e) > g.uniform(0.2, 0.8)),
}


def independent(name: str, n: int, steps: int, seed: int) -> ndarray:
    g = np.random.default_rng(seed)
    return INDEPENDENT[name](g.normal(size=(steps, n)), g)
