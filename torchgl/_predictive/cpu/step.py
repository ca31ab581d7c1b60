"""The kernels that Python calls. Streams and nodes share the first axis of `rows`."""

import numpy as np
from numpy import ndarray

from torchgl._core.conditioning import FILLED, PHASES
from torchgl._kernels.evidence import share
from torchgl._kernels.jit import Entry, borrow, kernel
from torchgl._predictive.constants import LACKED, MAX_GAP, SHORT_MEMORY
from torchgl._predictive.cpu import moments, regression
from torchgl._predictive.cpu.config import Config, SourceTable
from torchgl._predictive.state import State

deviations = Entry(moments.deviations)
solve = Entry(regression.solve)
systems = Entry(regression.systems)


@Entry
def step(s: State[ndarray], table: SourceTable, cfg: Config, x: ndarray, cost: ndarray) -> None:
    """One whole step on `x`, [1, B, N, F]."""
    s = borrow(s)
    _, streams, n, features = x.shape
    new = np.empty((streams, 2, 1, features, n), x.dtype)
    moments.deviations(s, cfg, x, new)
    moments.accumulate(s.moments, table, cfg, new, np.empty(s.moments.cross.shape[2], x.dtype))
    rows = np.empty(streams * cfg.rows_a_step, np.int64)
    for b in range(streams):
        for k in range(cfg.rows_a_step):
            node = ((s.readings.steps[0] - 1) * cfg.rows_a_step + k) % n
            moments.flush(s.moments, table, cfg.least_sum, b, node)
            rows[b * cfg.rows_a_step + k] = b * n + node
    regression.solve(s.moments, s.edges, table, cfg, rows, cost)


@Entry
def graph(s: State[ndarray], nodes: ndarray, index: ndarray, out: ndarray) -> int:
    """Write the sorted edges to the starts of `index` and `out`, and return their number."""
    sources, weights = _edges(s, nodes)
    streams, n, degree = weights.shape

    starts = np.zeros(streams * n + 1, np.int64)  # of each source's edges in the output
    for b in range(streams):
        for i in range(n):
            for k in range(degree):
                starts[sources[b, i, k] + 1] += weights[b, i, k] != 0
    for source in range(streams * n):
        starts[source + 1] += starts[source]
    total = starts[-1]

    for b in range(streams):
        for i in range(n):
            for k in range(degree):
                if weights[b, i, k] != 0:
                    source = sources[b, i, k]
                    at = starts[source]
                    index[at] = source
                    index[total + at] = b * n + i
                    out[at] = weights[b, i, k]
                    starts[source] += 1
    return int(total)


@kernel
def _edges(s: State[ndarray], nodes: ndarray) -> tuple[ndarray, ndarray]:
    """Each row's sources, and their weights as `tensor.backend` emits them, both [B, N, K]."""
    columns, w = s.edges
    rows = s.readings.conditioning
    age = s.readings.age
    streams, n, degree = w.shape
    features = rows.shape[3]
    sources = np.empty(w.shape, np.int64)
    weights = np.empty(w.shape, w.dtype)
    shares = np.empty(n, w.dtype)
    memory = np.empty(n, w.dtype)
    for b in range(streams):
        for i in range(n):
            memory[i] = s.centres.weight[b, 0, i]
            for f in range(features):
                memory[i] -= rows[b, i, LACKED, f] / features
            filled = rows[b, i, FILLED, 0] if rows.shape[2] >= PHASES else 0
            shares[i] = max(s.centres.weight[b, 0, i] - filled, 0)
        most = shares.max()
        for i in range(n):
            shares[i] = share(shares[i], most)
        for i in range(n):
            for k in range(degree):
                j = nodes[i, columns[b, i, k]] if len(nodes) else columns[b, i, k]
                value = w[b, i, k] * min(shares[i], shares[j])
                longer = SHORT_MEMORY * max(memory[i], memory[j])
                shorter = max(min(memory[i], memory[j]), 1)
                if shorter < longer and max(age[b, i], age[b, j]) <= MAX_GAP:
                    value *= np.sqrt(longer / shorter)
                sources[b, i, k] = b * n + j
                weights[b, i, k] = value
    return sources, weights


@Entry
def exceeds(readings: ndarray, limit: float) -> bool:
    """Whether any reading is out of range."""
    found = False
    for k in range(len(readings)):
        found |= abs(readings[k]) > readings.dtype.type(limit)
    return found
