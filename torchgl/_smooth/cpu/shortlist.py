"""The wider set from which a working set is picked, so that other pairs are rarely visited.

A pair is on the shortlist if the screening thresholds of its two nodes add up to more than 2z. Each
threshold is predicted before z is updated, so that the same pass over z can apply it.
"""

import numpy as np
from numpy import ndarray

from torchgl._kernels.jit import kernel, loop, zero
from torchgl._smooth.cpu.distances import aligned_full
from torchgl._smooth.cpu.samples import Samples
from torchgl._smooth.cpu.working_set import WorkingSet, allocate, copy, is_member
from torchgl._smooth.state import Solver

# By how much a screening threshold exceeds its node's y.
LEEWAY = 0.08  # times θ / √k
SLACK = 0.25  # times βv / k
GROWTH = 1.3  # the mean growth of y in a step that thresholds allow for, in units of γy
MAX_GROWTH = 0.04  # of y, beyond which no thresholds are predicted


@kernel
def margins(s: Solver[ndarray], k: ndarray, size: float, slack: float) -> ndarray:
    """For each node, `size` times θ / √k and `slack` times βv / k."""
    real = k.dtype.type
    out = np.empty_like(k)
    share = real(size * np.sqrt(s.alpha[()]) * np.sqrt(s.beta[()]))
    weight = real(slack * s.beta[()])
    for i in range(len(out)):
        out[i] = share / np.sqrt(k[i]) + weight * s.v[i] / k[i]
    return out


@kernel
def predict_thresholds(s: Solver[ndarray], k: ndarray, gamma: float, new: Samples) -> ndarray:
    """Thresholds that will likely hold after this sample; or none, if z may change too much.

    A node's y grows with the squared distance of its reading from the mean reading.
    """
    n = len(k)
    growth = GROWTH * gamma
    if growth > MAX_GROWTH:
        return np.empty(0, k.dtype)
    threshold = aligned_full(k, n, np.float64(0))
    leeway = margins(s, k, LEEWAY, SLACK)
    total = _add_squares(new.x[0], new.read[0], threshold)
    for i in range(n):
        share = threshold[i] / total if total else 0
        threshold[i] = leeway[i] - s.lam[i] * (1 + growth * n * share)
    return threshold


@kernel
def divide(shortlisted: WorkingSet, count: int, bound: ndarray) -> tuple[WorkingSet, int, ndarray]:
    """Return the members under `bound`, their number, and links that chain the others by node.

    Link i is the first of node i. Links N + 2e and N + 2e + 1 are entry e's, and 0 ends a chain.
    """
    n = len(bound)
    order = np.empty(count + 1, np.uint32)
    size = zero()
    last = count
    for e in range(count):
        passes = is_member(
            bound, shortlisted.row[e], shortlisted.col[e], shortlisted.w[e], shortlisted.z[e]
        )
        order[np.uint64(size)] = order[np.uint64(last)] = e  # to both, as a branch would be slow
        size = size + passes
        last = last - 1 + passes
    if 3 * size > 2 * count:  # the others are too few to repay a copy
        return shortlisted, count, np.zeros(n, np.uint32)
    pairs = allocate(shortlisted.z, 2 * count + n)
    links = np.empty(n + 2 * count, np.uint32)
    for k in range(size):
        copy(shortlisted, order[k], pairs, k)
    _chain(shortlisted, order[size + 1 :], n, links)
    return pairs, size, links


@loop
def promote(
    shortlisted: WorkingSet,
    links: ndarray,
    bound: ndarray,
    raised: ndarray,
    pairs: WorkingSet,
    size: int,
) -> int:
    """Append the few more that pass now that some bounds were `raised`."""
    for node in range(len(bound)):
        if not raised[node]:
            continue
        link = np.int64(links[node])
        while link:
            e = np.uint64((link - len(bound)) >> 1)
            both_bounds = bound[shortlisted.row[e]] + bound[shortlisted.col[e]]
            if both_bounds > shortlisted.z[e] + shortlisted.z[e]:
                copy(shortlisted, e, pairs, size)
                shortlisted.z[e] = np.inf
                size = size + 1
            link = links[np.uint64(link)]
    return size


@loop
def _chain(shortlisted: WorkingSet, entries: ndarray, n: int, links: ndarray) -> None:
    for i in range(n):
        links[i] = 0
    for e in entries:
        i = shortlisted.row[e]
        j = shortlisted.col[e]
        link = np.uint64(n + 2 * e)
        links[link] = links[i]
        links[i] = link
        links[link + np.uint64(1)] = links[j]
        links[j] = link + np.uint64(1)


@loop
def _add_squares(x: ndarray, read: ndarray, squares: ndarray) -> float:
    """Add each reading's squared distance from the mean, and return the sum of them all."""
    total = 0.0
    for f in range(len(x)):
        mean = count = 0.0
        for i in range(len(read)):
            mean = mean + x[f, i] * read[i]
            count = count + read[i]
        mean /= max(count, 1)
        for i in range(len(read)):
            square = read[i] * (x[f, i] - mean) ** 2
            squares[i] += square
            total += square
    return total
