"""A run of graphs as one table of edges."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy import ndarray

from torchgl._core.graphs import Graph

STRIDE = 2**31  # An edge's key is its source times this, plus its target.


@dataclass(frozen=True)
class EdgeHistory:
    """Every pair that is an edge in any of the graphs. Unless `directed`, each stands once."""

    pairs: ndarray  # [E, 2]
    steps: list[tuple[ndarray, ndarray]]  # each graph's rows of `pairs`, and its weights
    directed: bool
    num_nodes: int

    @classmethod
    def of(cls, graphs: Iterable[Graph], names: Sequence[str] | None) -> Self:
        keyed = [_keys_and_weights(graph, names) for graph in graphs]
        directed = not all(_is_symmetric(keys, weights) for keys, weights in keyed)
        if not directed:
            keyed = [_one_direction(keys, weights) for keys, weights in keyed]
        no_keys = np.empty(0, np.int64)
        all_keys = np.unique(np.concatenate([no_keys, *(keys for keys, _ in keyed)]))
        pairs = np.stack(np.divmod(all_keys, STRIDE), 1)
        steps = [(all_keys.searchsorted(keys), weights) for keys, weights in keyed]
        n = int(pairs.max(initial=-1)) + 1 if names is None else len(names)
        return cls(pairs, steps, directed, n)

    def at(self, step: int) -> ndarray:
        """The weight of every pair in one graph."""
        rows, weights = self.steps[step]
        all_weights = np.zeros(len(self.pairs))
        all_weights[rows] = weights
        return all_weights

    def totals(self) -> ndarray:
        """Each pair's absolute weight, summed over the graphs."""
        totals = np.zeros(len(self.pairs))
        for rows, weights in self.steps:
            totals[rows] += np.abs(weights)
        return totals

    def table(self, chosen: ndarray, steps: Iterable[int]) -> ndarray:
        """[steps, chosen]: the weights of some pairs in some graphs."""
        return np.stack([self.at(step)[chosen] for step in steps])


def heaviest(weights: ndarray, count: int) -> ndarray:
    """The indices of up to `count` weights other than 0, from the heaviest down."""
    order = np.argsort(-np.abs(weights), kind="stable")[:count]
    return np.compress(weights[order] != 0, order)


def _keys_and_weights(graph: Graph, names: Sequence[str] | None) -> tuple[ndarray, ndarray]:
    """The keys of the edges that have weight, in order, and their weights."""
    edge_index, edge_weight = graph
    if edge_weight.dim() != 1 or edge_index.shape != (2, len(edge_weight)):
        raise ValueError(
            "expected edge_index [2, E] and edge_weight [E], "
            f"got {list(edge_index.shape)} and {list(edge_weight.shape)}"
        )
    if names is not None and (edge_index >= len(names)).any():
        raise ValueError(
            f"expected a name for node {int(edge_index.max())}, got {len(names)} names"
        )
    source, target = edge_index.cpu().long().numpy()
    weights = edge_weight.detach().cpu().double().numpy()
    has_weight = np.abs(weights) > 0
    keys, first = np.unique((source * STRIDE + target)[has_weight], return_index=True)
    return keys, weights[has_weight][first]


def _is_symmetric(keys: ndarray, weights: ndarray) -> bool:
    source, target = np.divmod(keys, STRIDE)
    mirrored = target * STRIDE + source
    order = mirrored.argsort()
    return np.array_equal(mirrored[order], keys) and np.allclose(weights[order], weights, 1e-4, 0)


def _one_direction(keys: ndarray, weights: ndarray) -> tuple[ndarray, ndarray]:
    source, target = np.divmod(keys, STRIDE)
    return keys[source <= target], weights[source <= target]
