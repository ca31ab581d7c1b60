"""The paper's fixed steps, in place: one iteration a sample would not repay a working set."""

import numpy as np
from numpy import ndarray

from torchgl._fused import marks, nodes, working_set
from torchgl._fused.jit import kernel, loop
from torchgl._fused.marks import Marks
from torchgl._fused.working_set import WorkingSet, is_listed
from torchgl._settings import Settings
from torchgl._state import State


@kernel
def solve(
    s: State[ndarray], cfg: Settings, ends: ndarray, z: ndarray
) -> tuple[WorkingSet, ndarray]:
    """Run the iterations of one sample on `z`. Return the edges in order, and each node's count."""
    n, dtype = cfg.num_nodes, s.z.dtype
    rho, tau2 = np.full(n, cfg.rho, dtype), np.full(n, cfg.tau2, dtype)
    y, counts, movers = np.empty(n, dtype), np.empty(n, np.uint64), marks.allocate(len(z), n)
    for _ in range(cfg.iterations):
        for i in range(n):
            y[i] = nodes.pull(s, i, rho[i])
            s.degrees[i] = counts[i] = 0
        size = len(z) if is_listed(ends, z) else marks.screen(s.w, z, y, 0, n - 1, movers)
        edges = working_set.allocate(s.z, size)
        _update_pairs(s, ends, z, cfg.tau1, y, movers, edges, counts)
        nodes.update(s, rho, tau2)
    return edges, counts


@loop
def _update_pairs(
    s: State[ndarray],
    ends: ndarray,
    z: ndarray,
    tau1: float,
    y: ndarray,
    movers: Marks,
    edges: WorkingSet,
    counts: ndarray,
) -> None:
    real, n, w = y.dtype.type, len(y), s.w
    step, shrink = real(tau1), real(1 / (2 * tau1 * s.beta[()] + 1))
    at = size = 0
    for mover in range(len(edges.w)):
        if is_listed(ends, z):
            row, col, p = ends[0, mover], ends[1, mover], np.uint64(mover)
        else:
            row, col, at = marks.pop(movers, at)
            p = marks.position(n, row, col)
        i, j, e = np.uint64(row), np.uint64(col), np.uint64(size)
        new = max((w[p] + step * (y[i] + y[j] - (z[p] + z[p]))) * shrink, real(0))
        edges.row[e], edges.col[e], edges.w[e], edges.z[e], w[p] = i, j, new, z[p], new
        size += new > 0
        s.degrees[i] += new
        s.degrees[j] += new
        counts[i] += np.uint64(new > 0)
        counts[j] += np.uint64(new > 0)
