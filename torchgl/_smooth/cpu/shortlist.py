"""The wider set from which a working set is picked, so that other pairs are rarely visited.

Its bounds are called limits. They are foreseen, so that the sweep that updates z can apply them.
"""

import numpy as np
from numpy import ndarray

from torchgl._kernels.jit import kernel, loop
from torchgl._smooth.cpu.distances import by_column
from torchgl._smooth.cpu.samples import Samples
from torchgl._smooth.cpu.working_set import WorkingSet, allocate, copy, is_member
from torchgl._smooth.state import Solver

LEEWAY, SLACK = 0.08, 0.25  # of a limit over its y: in θ / √k, and in the mean slack βv / k
SURGE, MAX_SURGE = 1.3, 0.04  # the mean growth of y in a step that limits allow for: in γy, and y


@kernel
def margins(s: Solver[ndarray], k: ndarray, size: float, slack: float) -> ndarray:
    """For each node, `size` times θ / √k and `slack` times βv / k."""
    real, out = k.dtype.type, np.empty_like(k)
    share = real(size * np.sqrt(s.alpha[()]) * np.sqrt(s.beta[()]))
    weight = real(slack * s.beta[()])
    for i in range(len(out)):
        out[i] = share / np.sqrt(k[i]) + weight * s.v[i] / k[i]
    return out


@kernel
def foresee(s: Solver[ndarray], k: ndarray, gamma: float, new: Samples) -> ndarray:
    """Limits that will likely hold after this sample; or none, if z may change too much.

    A node's y grows with the squared distance of its reading from the mean reading.
    """
    n, surge = len(k), SURGE * gamma
    if surge > MAX_SURGE:
        return np.empty(0, k.dtype)
    limit, leeway = by_column(k, n, np.float64(0)), margins(s, k, LEEWAY, SLACK)
    total = _add_squares(new.x[0], new.read[0], limit)
    for i in range(n):
        limit[i] = leeway[i] - s.lam[i] * (1 + surge * n * (limit[i] / total if total else 0))
    return limit


@kernel
def divide(short: WorkingSet, count: int, bound: ndarray) -> tuple[WorkingSet, int, ndarray]:
    """Return the members under `bound`, their number, and links that chain the others by node.

    Link i is the first of node i. Links N + 2e and N + 2e + 1 are entry e's, and 0 ends a chain.
    """
    n, order, size, last = len(bound), np.empty(count + 1, np.uint32), len(bound[:0]), count
    for e in range(count):
        passes = is_member(bound, short.row[e], short.col[e], short.w[e], short.z[e])
        order[np.uint64(size)] = order[np.uint64(last)] = e  # to both, as a branch would be slow
        size, last = size + passes, last - 1 + passes
    if 3 * size > 2 * count:  # the others are too few to repay a copy
        return short, count, np.zeros(n, np.uint32)
    pairs, links = allocate(short.z, 2 * count + n), np.empty(n + 2 * count, np.uint32)
    for k in range(size):
        copy(short, order[k], pairs, k)
    _chain(short, order[size + 1 :], n, links)
    return pairs, size, links


@loop
def promote(
    short: WorkingSet, links: ndarray, bound: ndarray, raised: ndarray, pairs: WorkingSet, size: int
) -> int:
    """Append the few more that pass now that some bounds were `raised`."""
    for node in range(len(bound)):
        link = links[node] if raised[node] else 0
        while link:
            e = np.uint64((link - len(bound)) >> 1)
            if bound[short.row[e]] + bound[short.col[e]] > short.z[e] + short.z[e]:
                copy(short, e, pairs, size)
                short.z[e], size = np.inf, size + 1
            link = links[np.uint64(link)]
    return size


@loop
def _chain(short: WorkingSet, entries: ndarray, n: int, links: ndarray) -> None:
    for i in range(n):
        links[i] = 0
    for e in entries:
        i, j, link = short.row[e], short.col[e], np.uint64(n + 2 * e)
        links[link], links[i] = links[i], link
        links[link + np.uint64(1)], links[j] = links[j], link + np.uint64(1)


@loop
def _add_squares(x: ndarray, read: ndarray, squares: ndarray) -> float:
    """Add each reading's squared distance from the mean, and return the sum of them all."""
    total = 0.0
    for f in range(len(x)):
        mean = count = 0.0
        for i in range(len(read)):
            mean, count = mean + x[f, i] * read[i], count + read[i]
        mean /= max(count, 1)
        for i in range(len(read)):
            square = read[i] * (x[f, i] - mean) ** 2
            squares[i] += square
            total += square
    return total
