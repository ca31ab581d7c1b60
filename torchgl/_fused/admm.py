"""Proximal ADMM on a working set of pairs, with the result of iterating on all of them.

With y = -(λ + ρ(Sw - v)), a pair at w = 0 stays there unless yᵢ + yⱼ > 2zᵢⱼ. So each node gets a
bound a little above its y, and the working set is the edges and the pairs whose two bounds pass
2z. When a y outgrows its bound, the set is widened before the iteration that would need it.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchgl._fused.bits import LANES, count_bits, lowest_bit, screen
from torchgl._fused.jit import kernel
from torchgl._settings import Settings
from torchgl._state import State

MARGIN = 0.02  # of a bound over its y, in units of θ / √k
RESCAN = 8  # one pass over z is cheaper than widening the set for more than 1 / RESCAN of the nodes


class WorkingSet(NamedTuple):
    """Pairs with row < col, and copies of their w and z."""

    row: ndarray
    col: ndarray
    w: ndarray
    z: ndarray


@kernel()
def solve(s: State[ndarray], cfg: Settings) -> tuple[WorkingSet, int]:
    """Run the iterations of one sample. Return a set that holds all the edges, and its size."""
    real, n = s.z.dtype.type, cfg.num_nodes
    rho, tau2 = np.full(n, real(cfg.rho)), np.full(n, real(cfg.tau2))
    nodes = np.empty((n, 2), real)  # y, and the node's share of 1 / τ₁
    sums = np.empty((n, 2), real)  # Sw, and the number of edges
    bound = np.full(n + LANES, real(-np.inf))
    theta = np.sqrt(s.alpha[()]) * np.sqrt(s.beta[()])
    margin = real(MARGIN * theta if cfg.iterations > 1 else 0)
    pairs, size = _allocate(s.z, 0), 0

    for iteration in range(cfg.iterations):
        _step_sizes(s, cfg, theta, rho, tau2, nodes)
        outgrown = 0
        for i in range(n):
            outgrown += nodes[i, 0] > bound[i]
        if iteration == 0 or outgrown > max(n // RESCAN, 1):
            _store(s.w, n, pairs, size)
            for i in range(n):
                bound[i] = nodes[i, 0] + margin * real(1 + iteration) / np.sqrt(s.k[i])
            pairs, size = select(s.w, s.z, bound)
        elif outgrown:
            for i in range(n):
                y = nodes[i, 0]
                if y > bound[i]:
                    wider = y + real(2) * (y - bound[i]) + margin / np.sqrt(s.k[i])
                    pairs, size = _widen(s.w, s.z, bound, i, wider, pairs, size)
        _update_pairs(pairs, size, nodes, s.beta[()] + s.beta[()], sums)
        _update_nodes(s, cfg, rho, tau2, sums)

    s.edges[()] = _store(s.w, n, pairs, size)
    return pairs, size


@kernel()
def _step_sizes(
    s: State[ndarray], cfg: Settings, theta: float, rho: ndarray, tau2: ndarray, nodes: ndarray
) -> None:
    real, n = s.z.dtype.type, cfg.num_nodes
    v, k, live, lam, degrees, flat = s.v, s.k, s.live, s.lam, s.degrees, nodes.reshape(-1)
    if not cfg.rho:
        scale = real(cfg.rho_scale) * theta
        for i in range(n):
            rho[i] = scale / (np.sqrt(k[i]) * (v[i] if live[i] else real(1)))
            tau2[i] = real(1) / rho[i]
    fixed, share = cfg.rho > 0, real(0.5 / cfg.tau1)
    for i in range(n):
        y = -(lam[i] + rho[i] * (degrees[i] - v[i]))
        tuned = rho[i] * k[i]
        flat[2 * i] = y if live[i] else real(-np.inf)
        flat[2 * i + 1] = share if fixed else tuned


@kernel()
def _update_pairs(
    pairs: WorkingSet, size: int, nodes: ndarray, two_beta: float, sums: ndarray
) -> None:
    row, col, w, z = pairs
    real = w.dtype.type
    sums[:] = 0
    flat, out, one = nodes.reshape(-1), sums.reshape(-1), np.uint64(1)
    for e in range(size):
        i, j = np.uint64(row[e]) << one, np.uint64(col[e]) << one
        stiffness = flat[i + one] + flat[j + one]
        pull = (flat[i] + flat[j]) - (z[e] + z[e])
        new = (stiffness * w[e] + pull) / (stiffness + two_beta)
        w[e] = new if new > 0 else real(0)
    for e in range(size):
        i, j = np.uint64(row[e]) << one, np.uint64(col[e]) << one
        weight = w[e]
        active = real(weight > 0)
        out[i], out[i + one] = out[i] + weight, out[i + one] + active
        out[j], out[j + one] = out[j] + weight, out[j + one] + active


@kernel()
def _update_nodes(
    s: State[ndarray], cfg: Settings, rho: ndarray, tau2: ndarray, sums: ndarray
) -> None:
    real, n = s.z.dtype.type, cfg.num_nodes
    v, k, live, lam, degrees, flat = s.v, s.k, s.live, s.lam, s.degrees, sums.reshape(-1)
    alpha = s.alpha[()]
    for i in range(n):
        degrees[i] = flat[2 * i]
    for i in range(n):
        share, t = rho[i] * tau2[i], tau2[i] * alpha
        v_bar = (real(1) - share) * v[i] + share * degrees[i] + tau2[i] * lam[i]
        half = (abs(v_bar) + np.sqrt(v_bar * v_bar + real(4) * t)) * real(0.5)
        new = t / half if v_bar < 0 else half
        v[i] = new if live[i] else real(0)
    for i in range(n):
        lam[i] += rho[i] * (degrees[i] - v[i])
    if not cfg.rho:
        for i in range(n):
            k[i] = max(flat[2 * i + 1] + real(1), real(cfg.k_decay) * k[i])


@kernel()
def select(w: ndarray, z: ndarray, bound: ndarray) -> tuple[WorkingSet, int]:
    """The pairs with w > 0 or bounds above 2z, in order. `bound` is padded with LANES values."""
    n = len(bound) - LANES
    words = np.empty(len(w) // LANES + n, np.int64)
    rows, cols = np.empty(len(words), np.uint32), np.empty(len(words), np.uint32)
    kept = size = 0
    for i in range(n - 1):
        origin = _position(n, i, 0)
        for j in range(i + 1, n, LANES):
            p = origin + j
            if p + LANES <= len(w):
                word = screen(w, z, p, bound, j, bound[i])
            else:
                word = 0
                for b in range(len(w) - p):
                    word |= ((w[p + b] > 0) | (bound[i] + bound[j + b] > z[p + b] + z[p + b])) << b
            if n - j < LANES:
                word &= (1 << (n - j)) - 1
            at = np.uint64(kept)
            words[at], rows[at], cols[at] = word, i, j
            kept += word != 0
            size += count_bits(word)

    pairs = _allocate(z, size + n)
    at = np.uint64(0)
    for e in range(size):  # one flat loop, as loops of unpredictable length are slow
        word = words[at]
        pairs.row[e], pairs.col[e] = rows[at], cols[at] + lowest_bit(word)
        words[at] = word = word & (word - 1)
        at += np.uint64(word == 0)
    for e in range(size):
        q = np.uint64(_position(n, pairs.row[e], pairs.col[e]))
        pairs.w[e], pairs.z[e] = w[q], z[q]
    return pairs, size


@kernel()
def _widen(
    w: ndarray, z: ndarray, bound: ndarray, i: int, wider: float, pairs: WorkingSet, size: int
) -> tuple[WorkingSet, int]:
    """Raise node i's bound, and append the pairs that this lets in."""
    n = len(bound) - LANES
    if size + n > len(pairs.w):
        old, pairs = pairs, _allocate(z, 2 * size + n)
        for e in range(size):
            pairs.row[e], pairs.col[e] = old.row[e], old.col[e]
            pairs.w[e], pairs.z[e] = old.w[e], old.z[e]
    for j in range(n):
        if j != i:
            row, col = min(i, j), max(i, j)
            p = np.uint64(_position(n, row, col))
            if wider + bound[j] > z[p] + z[p] >= bound[i] + bound[j] and w[p] == 0:
                pairs.row[size], pairs.col[size], pairs.w[size], pairs.z[size] = row, col, 0, z[p]
                size += 1
    bound[i] = wider
    return pairs, size


@kernel()
def _store(w: ndarray, n: int, pairs: WorkingSet, size: int) -> int:
    """Write the set's weights back, and count its edges between nodes that differ."""
    edges = 0
    for e in range(size):
        w[np.uint64(_position(n, pairs.row[e], pairs.col[e]))] = pairs.w[e]
        edges += (pairs.w[e] > 0) & (pairs.z[e] > 0)
    return edges


@kernel()
def _allocate(like: ndarray, room: int) -> WorkingSet:
    row, col = np.empty(room, np.uint32), np.empty(room, np.uint32)
    return WorkingSet(row, col, np.empty(room, like.dtype), np.empty(room, like.dtype))


@kernel()
def _position(n: int, row: int, col: int) -> int:
    return ((row * (2 * n - 3 - row)) >> 1) + col - 1
