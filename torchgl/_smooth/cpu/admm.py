"""Algorithm 1 of the paper, as in `tensor.admm`, visiting only the pairs whose weight can move.

A pair at w = 0 stays there unless yᵢ + yⱼ > 2zᵢⱼ, where y is the `pull` of each node.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from torchgl._kernels.jit import inline, kernel, loop
from torchgl._kernels.simd import add_couples
from torchgl._smooth.cpu import triangle, working_set
from torchgl._smooth.cpu.config import Config
from torchgl._smooth.cpu.triangle import Marks
from torchgl._smooth.cpu.working_set import WorkingSet, is_listed
from torchgl._smooth.state import Solver

BATCH = 1024  # pairs at a time, to stay in the first-level cache
STRIDE = 7  # between the pairs that are added to their nodes' sums in turn

# A node's entries in the `terms` of `update_set`, which adds them two at a time
TERMS = 4
PULL, STIFFNESS, DEGREE, EDGES = range(TERMS)


@kernel
def iterate(
    s: Solver[ndarray], cfg: Config, ends: ndarray, z: ndarray
) -> tuple[WorkingSet, ndarray]:
    """The paper's fixed steps, in place: one iteration a sample would not repay a working set.

    Return the edges in order, and each node's count of them.
    """
    n, dtype = cfg.num_nodes, z.dtype
    rho = np.full(n, cfg.rho, dtype)
    tau2 = np.full(n, cfg.tau2, dtype)
    y = np.empty(n, dtype)
    counts = np.empty(n, np.uint64)
    movers = triangle.allocate(len(z), n)
    for _ in range(cfg.iterations):
        for i in range(n):
            y[i] = pull(s, i, rho[i])
            s.degrees[i] = counts[i] = 0
        size = len(z)  # all of a list
        if not is_listed(ends, z):
            size = triangle.screen(s.w, z, y, 0, n - 1, movers)
        edges = working_set.allocate(z, size)
        _update_weights(s, ends, z, cfg.tau1, y, movers, edges, counts)
        update_nodes(s, rho, tau2)
    return edges, counts


@inline
def pull(s: Solver[ndarray], i: int, rho: float) -> Any:
    """y = -(λ + ρ(Sw - v))."""
    y = -(s.lam[i] + rho * (s.degrees[i] - s.v[i]))
    return y if s.live[i] else s.w.dtype.type(-np.inf)


@inline
def update_nodes(s: Solver[ndarray], rho: ndarray, tau2: ndarray) -> None:
    """Update v and λ from the new Sw."""
    real = s.w.dtype.type
    v = s.v
    lam = s.lam
    Sw = s.degrees
    alpha = s.alpha[()]
    for i in range(len(v)):
        share = rho[i] * tau2[i]
        t = tau2[i] * alpha
        v_bar = (real(1) - share) * v[i] + share * Sw[i] + tau2[i] * lam[i]
        half = (abs(v_bar) + np.sqrt(v_bar * v_bar + real(4) * t)) * real(0.5)
        half = half if half < np.inf else abs(v_bar)  # the square may have overflowed
        new = t / half if v_bar < 0 else half
        v[i] = new if s.live[i] else real(0)
    for i in range(len(v)):
        lam[i] += rho[i] * (Sw[i] - v[i])


@loop
def _update_weights(
    s: Solver[ndarray],
    ends: ndarray,
    z: ndarray,
    tau1: float,
    y: ndarray,
    movers: Marks,
    edges: WorkingSet,
    counts: ndarray,
) -> None:
    real = y.dtype.type
    n = len(y)
    w = s.w
    step = real(tau1)
    shrink = real(1 / (2 * tau1 * s.beta[()] + 1))
    at = size = 0
    for mover in range(len(edges.w)):
        if is_listed(ends, z):
            row = ends[0, mover]
            col = ends[1, mover]
            p = np.uint64(mover)
        else:
            row, col, at = triangle.pop(movers, at)
            p = triangle.position(n, row, col)
        i = np.uint64(row)
        j = np.uint64(col)
        e = np.uint64(size)
        new = max((w[p] + step * (y[i] + y[j] - (z[p] + z[p]))) * shrink, real(0))
        edges.row[e] = i
        edges.col[e] = j
        edges.w[e] = new
        edges.z[e] = z[p]
        w[p] = new
        size += new > 0
        s.degrees[i] += new
        s.degrees[j] += new
        counts[i] += np.uint64(new > 0)
        counts[j] += np.uint64(new > 0)
    s.num_edges[()] = size


@loop
def update_set(
    pairs: WorkingSet, size: int, terms: ndarray, two_beta: float, batch: ndarray
) -> None:
    """Update w on a working set, with a step for each pair.

    What the pairs read and write of a node shares a cache line: `terms` holds each node's y, its
    share of 1 / τ₁, its Sw and its number of edges. Gathering, updating and scattering are separate
    loops, so that the arithmetic vectorises.
    """
    real = terms.dtype.type
    sums = terms[DEGREE:]
    for start in range(0, size, BATCH):
        count = min(BATCH, size - start)
        row = pairs.row[start:]
        col = pairs.col[start:]
        w = pairs.w[start:]
        z = pairs.z[start:]
        for e in range(count):
            add_couples(batch, e, terms, 2 * row[e], terms, 2 * col[e])
        for e in range(count):
            pull = batch[2 * e] - (z[e] + z[e])
            stiffness = batch[2 * e + 1]
            new = (stiffness * w[e] + pull) / (stiffness + two_beta)
            w[e] = batch[2 * e] = new if new > 0 else real(0)
            batch[2 * e + 1] = real(1) if new > 0 else real(0)
        for first in range(STRIDE):  # neighbours in the set share a row, and would wait in line
            for e in range(np.uint64(first), np.uint64(count), np.uint64(STRIDE)):
                add_couples(sums, 2 * row[e], sums, 2 * row[e], batch, e)
                add_couples(sums, 2 * col[e], sums, 2 * col[e], batch, e)
