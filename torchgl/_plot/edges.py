"""A run of graphs as one table of edges."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy import ndarray

from torchgl._core.graphs import Graph

STRIDE = 2**31  # an edge's key is its source times this, plus its target


@dataclass(frozen=True)
class EdgeHistory:
    """Every pair that is an edge in any of the graphs. Unless `directed`, each stands once."""

    pairs: ndarray  # [E, 2]
    steps: list[tuple[ndarray, ndarray]]  # each graph's places among the pairs, and its weights
    directed: bool
    num_nodes: int

    @classmethod
    def of(cls, graphs: Iterable[Graph], names: Sequence[str] | None) -> Self:
        steps = [_checked(graph, names) for graph in graphs]
        directed = not all(_is_symmetric(*step) for step in steps)
        if not directed:
            steps = [(keys[once := keys // STRIDE <= keys % STRIDE], w[once]) for keys, w in steps]
        every = np.unique(np.concatenate([np.empty(0, np.int64), *(keys for keys, _ in steps)]))
        pairs = np.stack(np.divmod(every, STRIDE), 1)
        n = int(pairs.max(initial=-1)) + 1 if names is None else len(names)
        return cls(pairs, [(every.searchsorted(keys), w) for keys, w in steps], directed, n)

    def at(self, step: int) -> ndarray:
        """The weight of every pair in one graph."""
        places, w = self.steps[step]
        weights = np.zeros(len(self.pairs))
        weights[places] = w
        return weights

    def totals(self) -> ndarray:
        """Each pair's absolute weight, summed over the graphs."""
        totals = np.zeros(len(self.pairs))
        for places, w in self.steps:
            totals[places] += np.abs(w)
        return totals

    def table(self, chosen: ndarray, steps: Iterable[int]) -> ndarray:
        """[steps, chosen]: the weights of some pairs in some graphs."""
        return np.stack([self.at(step)[chosen] for step in steps])


def heaviest(weights: ndarray, count: int) -> ndarray:
    """The places of up to `count` weights other than 0, from the heaviest down."""
    order = np.argsort(-np.abs(weights), kind="stable")[:count]
    return np.compress(weights[order] != 0, order)


def _checked(graph: Graph, names: Sequence[str] | None) -> tuple[ndarray, ndarray]:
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
    w = edge_weight.detach().cpu().double().numpy()
    keys, first = np.unique((source * STRIDE + target)[np.abs(w) > 0], return_index=True)
    return keys, w[np.abs(w) > 0][first]


def _is_symmetric(keys: ndarray, w: ndarray) -> bool:
    mirrored = keys % STRIDE * STRIDE + keys // STRIDE
    order = mirrored.argsort()
    return np.array_equal(mirrored[order], keys) and np.allclose(w[order], w, 1e-4, 0)
