"""Improving a list of pairs, by hashing and by neighbours' neighbours, with nothing of size N²."""

import math

import numpy as np
from numpy import ndarray

from torchgl._core.candidates import from_keys, keys
from torchgl._core.options import DEFAULT_DEGREE
from torchgl._smooth import candidate_distances

TABLES = 2  # hash tables, each of which puts the nodes in an order
WINDOW = 3  # the next nodes in such an order that a node is paired with
JOINS = 12  # pairs drawn from each node's neighbours
TURNOVER = 1 / 3  # of the list, at most, in a round
CROWDED = 4  # times the mean: a node with this many pairs gets no more


def propose(
    ends: ndarray, z: ndarray, keep: ndarray, points: ndarray, degree: float, seed: int
) -> tuple[ndarray, ndarray, ndarray]:
    """One round. Swap the pairs least like neighbours for as many that are near among `points`.

    `z` are the distances of the tidy list `ends`, and `keep` marks pairs that should stay. Return
    the new list; where each of its pairs is in the old list followed by the newcomers; and the
    newcomers' distances.
    """
    n = len(points)
    rng = np.random.default_rng(seed)
    reach = candidate_distances.reach(ends, z, n, math.ceil(max(degree, DEFAULT_DEGREE)))

    def rank(ends: ndarray, z: ndarray) -> ndarray:
        """Up to 1 for a pair that is among the nearest at either end."""
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            ratio = z / np.maximum(reach[ends[0]], reach[ends[1]])
        return np.asarray(np.where(np.isnan(ratio), z, ratio))

    ranks = rank(ends, z)
    listed = keys(ends[0], ends[1], n)
    load = np.bincount(ends.ravel(), minlength=n) * (n / ends.size)
    is_open = points.any(1) & (load < CROWDED)
    spare = ~keep & (ranks > 1)
    if spare.mean() < TURNOVER:  # a clique of dead sensors would fill the list and stop all change
        both_crowded = (load[ends] > 1).all(0)
        ranks[both_crowded & (rng.random(len(z)) < TURNOVER)] = np.inf
        is_open = is_open & (load <= 1)
        spare = ranks > 1
    found = [_hashed(points, np.flatnonzero(is_open), rng) for _ in range(TABLES)]
    fresh = np.sort(np.concatenate([*found, _joined(ends[:, ranks <= 1], is_open, rng)]))
    fresh = fresh[np.diff(fresh, prepend=-1) > 0]  # each once
    fresh = fresh[listed.take(listed.searchsorted(fresh), mode="clip") != fresh]  # not yet listed
    new = from_keys(fresh, n)
    estimates = candidate_distances.distances(points, new)

    spare = np.flatnonzero(spare)
    count = min(int(TURNOVER * len(z)), len(fresh), len(spare))
    stay = np.ones(len(z), bool)
    stay[spare[_least(-ranks[spare], count)]] = False
    chosen = _least(rank(new, estimates), count)
    merged = np.concatenate([listed[stay], fresh[chosen]])
    order = merged.argsort(kind="stable")  # a merge of two sorted runs
    origin = np.concatenate([np.flatnonzero(stay), len(z) + np.arange(count)])[order]
    return from_keys(merged[order], n), origin, estimates[chosen]


def _hashed(points: ndarray, nodes: ndarray, rng: np.random.Generator) -> ndarray:
    """Order the nodes by their sides of 64 random planes. Near points agree on the first many."""
    planes = rng.standard_normal((points.shape[1], 64), np.float32)
    codes = np.packbits(points @ planes > 0, axis=1).view(">u8")[:, 0].astype(np.uint64)
    nodes = rng.permutation(nodes)
    order = nodes[codes[nodes].argsort(kind="stable")]
    n = len(points)
    return np.concatenate([keys(order[:-k], order[k:], n) for k in range(1, WINDOW + 1)])


def _joined(near: ndarray, is_open: ndarray, rng: np.random.Generator) -> ndarray:
    """Random pairs of nodes that have a neighbour in common."""
    n = len(is_open)
    centre, other = np.divmod(np.sort((near * n + near[::-1]).ravel()), n)
    counts = np.bincount(centre, minlength=n)
    starts = (counts.cumsum() - counts)[counts > 1, None]
    counts = counts[counts > 1, None]
    first, second = other[starts + rng.integers(2**31, size=(2, len(counts), JOINS)) % counts]
    usable = (first != second) & is_open[first] & is_open[second]
    return np.asarray(keys(first[usable], second[usable], n))


def _least(values: ndarray, count: int) -> ndarray:
    """The positions of the `count` least values, in order. Earlier ones win a tie."""
    if not count:
        return np.empty(0, np.int64)
    cut = np.partition(values, count - 1)[count - 1]
    chosen = values < cut
    chosen[np.flatnonzero(values == cut)[: count - chosen.sum()]] = True
    return np.flatnonzero(chosen)
