"""One step of `OPADMM` in three stages: `begin` for the nodes, `sweep` for z, `finish` for w.

A sweep is one pass over the pairs. `tuned` and `fixed` take all the stages in one call, and share
a signature. They return a number, since numba crashes if Ctrl-C arrives while it builds an array.
`threads` calls the stages one by one.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchgl._kernels.jit import Entry, borrow, kernel
from torchgl._smooth.constants import DUPLICATE
from torchgl._smooth.cpu import (
    admm,
    distances,
    faults,
    graph,
    listed,
    samples,
    screening,
    shortlist,
    triangle,
    tuning,
)
from torchgl._smooth.cpu import working_set as sets
from torchgl._smooth.cpu.config import Config
from torchgl._smooth.cpu.distances import Watch
from torchgl._smooth.cpu.graph import Output
from torchgl._smooth.cpu.samples import Samples
from torchgl._smooth.cpu.working_set import WorkingSet
from torchgl._smooth.state import Distances, State


class Swept(NamedTuple):
    """What a sweep finds on its way."""

    nearest: ndarray
    farthest: float
    short: WorkingSet  # the members under the limits that `begin` foresaw
    size: int


@Entry
def tuned(
    s: State[ndarray], cfg: Config, ends: ndarray, xs: ndarray, cost: ndarray, out: Output
) -> int:
    """A step for each of `xs`, [T, N, F], and then the graph, as `graph.from_set` gives it."""
    s, none, length = borrow(s), (out[0][:0], out[1][:0]), 0
    for t in range(len(xs)):
        new, limit = begin(s, cfg, ends, xs[t : t + 1], cost)
        swept = sweep(
            s.distances, s.solver.w, cfg, ends, new, limit, len(xs[:0]), cfg.num_nodes - 1
        )
        length = finish(s, cfg, ends, new, limit, swept, cost, out if t == len(xs) - 1 else none)
    return length


@Entry
def fixed(
    s: State[ndarray], cfg: Config, ends: ndarray, xs: ndarray, cost: ndarray, out: Output
) -> int:
    """As `tuned`, with the paper's steps."""
    s = borrow(s)
    for t in range(len(xs)):
        new, w = samples.take(s, cfg, xs[t : t + 1]), s.solver.w
        swept = sweep(s.distances, w, cfg, ends, new, w[:0], len(xs[:0]), cfg.num_nodes - 1)
        z, _, tie = _retune(s, cfg, ends, swept, cost)
        edges, counts = admm.iterate(s.solver, cfg, ends, z)
        faults.count(s, cfg, edges, int(s.solver.num_edges[()]), new.total, tie)
    return graph.from_edges(edges, counts, out)


@kernel
def begin(
    s: State[ndarray], cfg: Config, ends: ndarray, xs: ndarray, cost: ndarray
) -> tuple[Samples, ndarray]:
    """Take in samples that one run of the solver will follow. Foresee its limits, or give none."""
    new, z = samples.take(s, cfg, xs), s.distances.z
    if len(xs) > 1 or len(cost) or sets.is_listed(ends, z):
        return new, np.empty(0, z.dtype)
    gamma = max(cfg.forgetting, 1 / s.distances.steps[()])
    return new, shortlist.foresee(s.solver, s.tuning.edge_bound, gamma, new)


@kernel
def sweep(
    d: Distances[ndarray],
    w: ndarray,
    cfg: Config,
    ends: ndarray,
    new: Samples,
    limit: ndarray,
    first: int,
    stop: int,
) -> Swept:
    """Update z: a list's, or these rows' of the triangle, each stripe while it is in the cache."""
    d, new = borrow(d), borrow(new)
    n, steps, z = cfg.num_nodes, len(new.x), d.z
    nearest, farthest, size = distances.by_column(z, n, np.inf), 0.0, len(z[:0])
    short = sets.allocate(z, 16 * len(limit))
    members = triangle.allocate(triangle.STRIPE + n if len(limit) else 0, len(limit))
    if sets.is_listed(ends, z):
        for t in range(steps):
            listed.observe(d, cfg, ends, new, t)
        return Swept(nearest, listed.measure(z, ends, nearest) if cfg.tunes else 0.0, short, size)
    stripe = triangle.NARROW_STRIPE if steps > 1 else triangle.STRIPE if len(limit) else len(z)
    watch = Watch(nearest if cfg.tunes else nearest[:0], limit, members, w)
    while first < stop:
        rows = first, triangle.stripe_end(n, first, stop, stripe)
        largest, found = distances.observe(d, cfg, new, rows, watch)
        short, size = sets.take(w, z, limit, members, found, short, size)
        farthest, first = max(farthest, largest), rows[1]
    return Swept(nearest, farthest, short, size)


@kernel
def finish(
    s: State[ndarray],
    cfg: Config,
    ends: ndarray,
    new: Samples,
    limit: ndarray,
    swept: Swept,
    cost: ndarray,
    out: Output,
) -> int:
    """Run the self-tuned iterations, and write the graph unless `out` is empty."""
    s = borrow(s)
    z, altered, tie = _retune(s, cfg, ends, swept, cost)
    # The sweep saves reading w, so now and then it misses an edge that is on its way out.
    usable = not altered and sets.count_edges(swept.short, swept.size) == s.solver.num_edges[()]
    k, limit = s.tuning.edge_bound, limit if usable else limit[:0]
    pairs, size = screening.iterate(s.solver, k, cfg, ends, z, limit, swept.short, swept.size)
    s.solver.num_edges[()] = sets.count_edges(pairs, size)
    faults.count(s, cfg, pairs, size, new.total, tie)
    return graph.from_set(pairs, size, cfg.num_nodes, out) if len(out[1]) else 0


@kernel
def _retune(
    s: State[ndarray], cfg: Config, ends: ndarray, swept: Swept, cost: ndarray
) -> tuple[ndarray, bool, float]:
    """Return the z that the iterations see, whether it is a copy, and that of duplicates."""
    n, z, nearest, farthest = cfg.num_nodes, s.distances.z, swept.nearest, swept.farthest
    floor, ceiling, only = cfg.least_distance, cfg.largest_distance, np.full(n, -1, z.dtype)
    altered = (cfg.tunes and faults.find_newcomers(s.faults.used, nearest, only)) or len(cost) > 0
    if altered:
        z = np.empty(len(z), z.dtype)
        if sets.is_listed(ends, z):
            listed.as_seen(s.distances.z, ends, cost, only, floor, ceiling, z)
            farthest = listed.measure(z, ends, nearest)
        else:
            farthest = distances.as_seen(s.distances.z, cost, only, floor, ceiling, z, nearest)
    if not cfg.tunes:
        return z, altered, 0.0
    typical = tuning.retune(s.solver, s.tuning, cfg, nearest, farthest, np.empty((3, n), z.dtype))
    return z, altered, DUPLICATE * typical


@Entry
def current_graph(w: ndarray, ends: ndarray, n: int, out: Output) -> int:
    """The edges of positive weight."""
    pairs, size = sets.edges(w, ends, n)
    return graph.from_set(pairs, size, n, out)


@Entry
def exceeds(readings: ndarray, features: int, largest_distance: float) -> bool:
    """Whether any reading is out of range."""
    found, limit = False, readings.dtype.type(samples.largest_reading(largest_distance, features))
    for k in range(len(readings)):
        found |= abs(readings[k]) > limit
    return found
