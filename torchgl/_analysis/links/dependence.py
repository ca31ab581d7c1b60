"""Nodes that are sums of others, between which any test would find links."""

import numpy as np
from numpy import ndarray

MAX_UNEXPLAINED = 1e-3  # of what the best single node leaves. Rounding keeps it from being 0.
ROWS_A_NODE = 2
RIDGE = 1e-10


def in_a_sum(series: ndarray, among: ndarray) -> ndarray:
    """Which of the nodes `among`, a mask, the others explain exactly, though no one of them does.

    That holds for a total and each of its parts, and for signals less their mean over the nodes.
    """
    changes = np.diff(series, axis=0).transpose(0, 2, 1).reshape(-1, len(among))
    is_read = ~np.isnan(changes)
    nodes = np.flatnonzero(among)
    nodes = nodes[np.argsort(-is_read[:, nodes].sum(0), kind="stable")]  # the most complete first
    complete = np.logical_and.accumulate(is_read[:, nodes], axis=1)
    count = int((complete.sum(0) >= ROWS_A_NODE * np.arange(1, len(nodes) + 1)).sum())
    found = np.zeros(len(among), bool)
    if count < 3:
        return found

    x = changes[np.ix_(complete[:, count - 1], nodes[:count])]
    x /= np.abs(x).max(0).clip(1e-300)
    x /= np.linalg.norm(x, axis=0).clip(1e-300)
    correlations = x.T @ x
    np.fill_diagonal(correlations, 1 + RIDGE)
    left_by_all = 1 / np.linalg.inv(correlations).diagonal()
    np.fill_diagonal(correlations, 0)
    left_by_one = 1 - np.square(correlations).max(0)
    found[nodes[:count]] = left_by_all < MAX_UNEXPLAINED * left_by_one
    return found
