"""One step of `OPADMM` in three stages: `begin` for the nodes, `update_z`, and `finish` for w.

`tuned` and `fixed` take all the stages in one call, and have the same signature. They return a
number, since numba crashes if Ctrl-C arrives while it builds an array. `threads` calls the stages
one by one.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchgl._kernels.jit import Entry, borrow, kernel, zero
from torchgl._smooth.constants import DUPLICATE, SETTLING_ROUNDS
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


class Findings(NamedTuple):
    """What the pass over z finds on its way."""

    nearest: ndarray
    farthest: float
    shortlisted: WorkingSet  # the pairs under the thresholds that `begin` predicted
    size: int


@Entry
def tuned(
    s: State[ndarray], cfg: Config, ends: ndarray, xs: ndarray, cost: ndarray, out: Output
) -> int:
    """A step for each of `xs`, [T, N, F], and then the graph, as `graph.from_set` gives it."""
    s = borrow(s)
    no_output = (out[0][:0], out[1][:0])
    length = 0
    for t in range(len(xs)):
        new, threshold = begin(s, cfg, ends, xs[t : t + 1], cost)
        step_out = out if t == len(xs) - 1 else no_output
        for _ in range(1 + SETTLING_ROUNDS * cfg.settling):
            findings = update_z(
                s.distances, s.solver.w, cfg, ends, new, threshold, zero(), cfg.num_nodes - 1
            )
            length = finish(s, cfg, ends, new, threshold, findings, cost, step_out)
            if not tuning.is_unsettled(s, cfg):
                break
            samples.clear(new)
            threshold = threshold[:0]
    return length


@Entry
def fixed(
    s: State[ndarray], cfg: Config, ends: ndarray, xs: ndarray, cost: ndarray, out: Output
) -> int:
    """As `tuned`, with the paper's steps."""
    s = borrow(s)
    for t in range(len(xs)):
        new = samples.take(s, cfg, ends, xs[t : t + 1])
        w = s.solver.w
        findings = update_z(s.distances, w, cfg, ends, new, w[:0], zero(), cfg.num_nodes - 1)
        z, _, duplicate_z = _retune(s, cfg, ends, findings, cost)
        edges, counts = admm.iterate(s.solver, cfg, ends, z)
        faults.count(s, cfg, edges, int(s.solver.num_edges[()]), new.total, duplicate_z)
    return graph.from_edges(edges, counts, out)


@kernel
def begin(
    s: State[ndarray], cfg: Config, ends: ndarray, xs: ndarray, cost: ndarray
) -> tuple[Samples, ndarray]:
    """Take in samples that one run of the solver will follow. Predict thresholds, or give none."""
    new = samples.take(s, cfg, ends, xs)
    z = s.distances.z
    if len(xs) > 1 or len(cost) or sets.is_listed(ends, z):
        return new, np.empty(0, z.dtype)
    gamma = max(cfg.forgetting, 1 / s.distances.steps[()])
    return new, shortlist.predict_thresholds(s.solver, s.tuning.edge_bound, gamma, new)


@kernel
def update_z(
    d: Distances[ndarray],
    w: ndarray,
    cfg: Config,
    ends: ndarray,
    new: Samples,
    threshold: ndarray,
    first: int,
    stop: int,
) -> Findings:
    """Update z for a list, or for these rows of the triangle, one cached stripe at a time."""
    d, new = borrow(d), borrow(new)
    n = cfg.num_nodes
    steps = len(new.x)
    z = d.z
    nearest = distances.aligned_full(z, n, np.inf)
    farthest = 0.0
    size = zero()
    shortlisted = sets.allocate(z, 16 * len(threshold))
    most_marks = triangle.STRIPE + n if len(threshold) else 0
    members = triangle.allocate(most_marks, len(threshold))
    if sets.is_listed(ends, z):
        for t in range(steps):
            listed.observe(d, cfg, ends, new, t)
        if cfg.tunes:
            farthest = listed.measure(z, ends, nearest)
        return Findings(nearest, farthest, shortlisted, size)
    if steps > 1:
        stripe = triangle.NARROW_STRIPE
    elif len(threshold):
        stripe = triangle.STRIPE
    else:
        stripe = len(z)
    watch = Watch(nearest if cfg.tunes else nearest[:0], threshold, members, w)
    while first < stop:
        rows = first, triangle.stripe_end(n, first, stop, stripe)
        largest, found = distances.observe(d, cfg, new, rows, watch)
        shortlisted, size = sets.take(w, z, threshold, members, found, shortlisted, size)
        farthest = max(farthest, largest)
        first = rows[1]
    return Findings(nearest, farthest, shortlisted, size)


@kernel
def finish(
    s: State[ndarray],
    cfg: Config,
    ends: ndarray,
    new: Samples,
    threshold: ndarray,
    findings: Findings,
    cost: ndarray,
    out: Output,
) -> int:
    """Run the self-tuned iterations, and write the graph unless `out` is empty."""
    s = borrow(s)
    z, altered, duplicate_z = _retune(s, cfg, ends, findings, cost)
    # The pass over z does not read w, so now and then it misses an edge that is on its way out.
    edges_found = sets.count_edges(findings.shortlisted, findings.size)
    usable = not altered and edges_found == s.solver.num_edges[()]
    k = s.tuning.edge_bound
    if not usable:
        threshold = threshold[:0]
    pairs, size = screening.iterate(
        s.solver, k, cfg, ends, z, threshold, findings.shortlisted, findings.size
    )
    s.solver.num_edges[()] = sets.count_edges(pairs, size)
    faults.count(s, cfg, pairs, size, new.total, duplicate_z)
    if len(out[1]) == 0:
        return 0
    return graph.from_set(pairs, size, cfg.num_nodes, out)


@kernel
def _retune(
    s: State[ndarray], cfg: Config, ends: ndarray, findings: Findings, cost: ndarray
) -> tuple[ndarray, bool, float]:
    """Return the z that the iterations see, whether it is a copy, and the z of duplicates."""
    n = cfg.num_nodes
    z = s.distances.z
    nearest = findings.nearest
    farthest = findings.farthest
    floor = cfg.least_distance
    ceiling = cfg.largest_distance
    allowed_z = np.full(n, -1, z.dtype)
    has_newcomers = False
    if cfg.tunes:
        has_newcomers = faults.find_newcomers(s.faults.used, nearest, allowed_z)
    altered = has_newcomers or len(cost) > 0
    if altered:
        z = np.empty(len(z), z.dtype)
        if sets.is_listed(ends, z):
            listed.as_seen(s.distances.z, ends, cost, allowed_z, floor, ceiling, z)
            farthest = listed.measure(z, ends, nearest)
        else:
            farthest = distances.as_seen(s.distances.z, cost, allowed_z, floor, ceiling, z, nearest)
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
    largest = readings.dtype.type(samples.largest_reading(largest_distance, features))
    found = False
    for k in range(len(readings)):
        found |= abs(readings[k]) > largest
    return found
