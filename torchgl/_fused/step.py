"""A step in three stages: `begin` for the nodes, `sweep` for the pairs, `finish` for the solver.

`advance_*` take all three in one call. `large` has several threads sweep between two calls.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchgl._fused import (
    distances,
    faults,
    fixed,
    graph,
    listed,
    marks,
    samples,
    shortlist,
    tuned,
    tuning,
)
from torchgl._fused import working_set as sets
from torchgl._fused.distances import Watch
from torchgl._fused.jit import borrow, entry, kernel
from torchgl._fused.samples import Bounds, Samples
from torchgl._fused.working_set import WorkingSet
from torchgl._settings import DUPLICATE, Settings
from torchgl._state import State

Arrays = tuple[ndarray, ndarray]  # edge_index and edge_weight


class Swept(NamedTuple):
    """What a sweep finds on its way."""

    nearest: ndarray
    farthest: float
    short: WorkingSet  # the members under the limits that `begin` foresaw
    size: int


@entry
def advance_tuned(
    s: State[ndarray],
    cfg: Settings,
    ends: ndarray,
    xs: ndarray,
    cost: ndarray,
    bounds: Bounds,
    emit: bool,
) -> Arrays:
    """A step for each of `xs`, [T, N, F], and then the graph or an empty one."""
    s = borrow(s)
    for t in range(len(xs)):
        new, limit = begin(s, cfg, ends, xs[t : t + 1], cost, bounds)
        swept = sweep(s, cfg, ends, new, limit, bounds, len(xs[:0]), cfg.num_nodes - 1)
        result = finish(s, cfg, ends, new, limit, swept, cost, bounds, emit and t == len(xs) - 1)
    return result


@entry
def advance_fixed(
    s: State[ndarray],
    cfg: Settings,
    ends: ndarray,
    xs: ndarray,
    cost: ndarray,
    bounds: Bounds,
    emit: bool,
) -> Arrays:
    """As `advance_tuned`, with the paper's steps."""
    s = borrow(s)
    for t in range(len(xs)):
        new = samples.take(s, cfg, xs[t : t + 1], bounds)
        swept = sweep(s, cfg, ends, new, s.v[:0], bounds, len(xs[:0]), cfg.num_nodes - 1)
        z, _, tie = _retune(s, cfg, ends, swept, cost, bounds)
        edges, counts = fixed.solve(s, cfg, ends, z)
        faults.count(s, cfg, edges, int(counts.sum()) // 2, new.total, tie)
    return graph.from_edges(edges, counts if emit else counts[:0])


@entry
def begin(
    s: State[ndarray], cfg: Settings, ends: ndarray, xs: ndarray, cost: ndarray, bounds: Bounds
) -> tuple[Samples, ndarray]:
    """Take in samples that one run of the solver will follow. Foresee its limits, or give none."""
    new = samples.take(s, cfg, xs, bounds)
    plain = len(xs) == 1 and not len(cost) and not sets.is_listed(ends, s.z)
    return new, shortlist.foresee(s, cfg, new) if plain else np.empty(0, s.z.dtype)


@entry
def sweep(
    s: State[ndarray],
    cfg: Settings,
    ends: ndarray,
    new: Samples,
    limit: ndarray,
    bounds: Bounds,
    first: int,
    stop: int,
) -> Swept:
    """Update z: a list's, or these rows' of the triangle, each stripe while it is in the cache."""
    s, new = borrow(s), borrow(new)
    n, steps, floor = cfg.num_nodes, len(new.x), bounds[1]
    nearest, farthest, size = distances.by_column(s.z, n, np.inf), 0.0, len(s.z[:0])
    short, members = (
        sets.allocate(s.z, 16 * len(limit)),
        marks.allocate(marks.STRIPE + n if len(limit) else 0, len(limit)),
    )
    if sets.is_listed(ends, s.z):
        for t in range(steps):
            listed.observe(s, cfg, ends, new, t, floor)
        return Swept(nearest, listed.measure(s.z, ends, nearest) if cfg.tunes else 0.0, short, size)
    stripe = marks.NARROW_STRIPE if steps > 1 else marks.STRIPE if len(limit) else len(s.z)
    watch = Watch(nearest if cfg.tunes else nearest[:0], limit, members)
    while first < stop:
        rows = first, marks.stripe_end(n, first, stop, stripe)
        largest, found = distances.observe(s, cfg, new, floor, rows, watch)
        short, size = sets.take(s.w, s.z, limit, members, found, short, size)
        farthest, first = max(farthest, largest), rows[1]
    return Swept(nearest, farthest, short, size)


@entry
def merge(swept: Swept, later: Swept) -> Swept:
    """The finds of two sweeps, of which the second was of later rows."""
    short = sets.with_room(swept.short, swept.size, later.size)
    sets.extend(short, swept.size, later.short, later.size)
    nearest = np.minimum(swept.nearest, later.nearest)
    return Swept(nearest, max(swept.farthest, later.farthest), short, swept.size + later.size)


@entry
def finish(
    s: State[ndarray],
    cfg: Settings,
    ends: ndarray,
    new: Samples,
    limit: ndarray,
    swept: Swept,
    cost: ndarray,
    bounds: Bounds,
    emit: bool,
) -> Arrays:
    """Run the self-tuned iterations, and give the graph or an empty one."""
    s = borrow(s)
    z, altered, tie = _retune(s, cfg, ends, swept, cost, bounds)
    # The sweep saves reading w, so now and then it misses an edge that is on its way out.
    usable = not altered and sets.count_edges(swept.short, swept.size) == s.active[()]
    pairs, size = tuned.solve(
        s, cfg, ends, z, limit if usable else limit[:0], swept.short, swept.size
    )
    faults.count(s, cfg, pairs, size, new.total, tie)
    return graph.from_set(pairs, size if emit else 0, cfg.num_nodes if emit else 0)


@kernel
def _retune(
    s: State[ndarray], cfg: Settings, ends: ndarray, swept: Swept, cost: ndarray, bounds: Bounds
) -> tuple[ndarray, bool, float]:
    """Return the z that the iterations see, whether it is a copy, and that of duplicates."""
    n, z, nearest, farthest = cfg.num_nodes, s.z, swept.nearest, swept.farthest
    _, floor, ceiling = bounds
    only = np.full(n, -1, z.dtype)
    altered = (cfg.tunes and faults.find_newcomers(s, nearest, only)) or len(cost) > 0
    if altered:
        z = np.empty(len(z), z.dtype)
        if sets.is_listed(ends, z):
            listed.as_seen(s.z, ends, cost, only, floor, ceiling, z)
            farthest = listed.measure(z, ends, nearest)
        else:
            farthest = distances.as_seen(s.z, cost, only, floor, ceiling, z, nearest)
    if not cfg.tunes:
        return z, altered, 0.0
    typical = tuning.retune(s, cfg, nearest, farthest, np.empty((3, n), z.dtype))
    return z, altered, DUPLICATE * typical


@entry
def current_graph(w: ndarray, ends: ndarray, n: int) -> Arrays:
    """The edges of positive weight."""
    pairs, size = sets.edges(w, ends, n)
    return graph.from_set(pairs, size, n)


@entry
def exceeds(xs: ndarray, limit: float) -> bool:
    """Whether any reading is larger than `limit` in magnitude."""
    found = False
    for reading in xs.flat:
        found |= abs(reading) > xs.dtype.type(limit)
    return found
