"""Random graphs, and signals that are smooth on them: streams whose true graph is known.

A graph is a symmetric float64 adjacency matrix, [N, N], with a zero diagonal. It may be
disconnected. Randomness comes from `generator`, or else from torch's global seed. Results are on
torch's default device.

Example:
    >>> before = erdos_renyi_graph(20, probability=0.3)
    >>> after = resample_edges(before, share=0.1)
    >>> torch.cat([smooth_signals(before, 100), smooth_signals(after, 100)]).shape
    torch.Size([200, 20])
"""

import math

import numpy as np
import torch
from torch import Generator, Tensor

from torchgl._core.checks import inputs
from torchgl._core.checks.arguments import between, integer, positive

__all__ = [
    "erdos_renyi_graph",
    "gaussian_graph",
    "moving_sensors",
    "preferential_attachment_graph",
    "resample_edges",
    "smooth_signals",
]


def gaussian_graph(
    num_nodes: int,
    *,
    scale: float = 0.2,
    threshold: float = 0.8,
    generator: Generator | None = None,
) -> Tensor:
    """Random points in a unit square, with weights exp(-d² / (2 scale²)) from `threshold` up.

    Args:
        num_nodes: The number of nodes, N.
        scale: The width of the kernel.
        threshold: The least weight of an edge.
        generator: The source of randomness.

    Returns:
        The adjacency matrix.
    """
    n = integer("num_nodes", num_nodes, least=2)
    scale = positive("scale", scale)
    points = torch.rand(n, 2, generator=generator, dtype=torch.float64)
    w = (-torch.pdist(points).square() / (2 * scale**2)).exp()
    return _symmetric_matrix(w * (w >= between("threshold", threshold, 0, 1)), n)


def erdos_renyi_graph(
    num_nodes: int, *, probability: float = 0.1, generator: Generator | None = None
) -> Tensor:
    """Each pair is an edge of weight 1 with this probability.

    Args:
        num_nodes: The number of nodes, N.
        probability: That of each pair.
        generator: The source of randomness.

    Returns:
        The adjacency matrix.
    """
    n = integer("num_nodes", num_nodes, least=2)
    draws = torch.rand(n * (n - 1) // 2, generator=generator)
    return _symmetric_matrix((draws < between("probability", probability, 0, 1)).double(), n)


def preferential_attachment_graph(num_nodes: int, *, generator: Generator | None = None) -> Tensor:
    """A tree grown from one edge. Each new node joins an old one, with odds by its degree.

    Args:
        num_nodes: The number of nodes, N.
        generator: The source of randomness.

    Returns:
        The adjacency matrix.
    """
    n = integer("num_nodes", num_nodes, least=2)
    ends = [0, 1]
    for node in range(2, n):
        parent = ends[int(torch.randint(len(ends), (), generator=generator))]
        ends += [parent, node]
    upper = torch.zeros(n, n, dtype=torch.float64)
    upper[ends[::2], ends[1::2]] = 1
    return upper + upper.T


def resample_edges(
    graph: Tensor | np.ndarray, *, share: float = 0.1, generator: Generator | None = None
) -> Tensor:
    """Move some edges, weights and all, to pairs that have none.

    Args:
        graph: An adjacency matrix, which does not change.
        share: That of the edges to move.
        generator: The source of randomness.

    Returns:
        The new adjacency matrix.
    """
    graph = _as_adjacency(graph)
    w = graph[tuple(torch.triu_indices(len(graph), len(graph), 1))]
    edges = w.nonzero()[:, 0]
    free = (w == 0).nonzero()[:, 0]
    count = round(between("share", share, 0, 1) * len(edges))
    if count > len(free):
        raise ValueError(f"expected a free pair for each of {count} edges, got {len(free)}")
    old = edges[torch.randperm(len(edges), generator=generator)[:count]]
    new = free[torch.randperm(len(free), generator=generator)[:count]]
    w[new] = w[old]
    w[old] = 0
    return _symmetric_matrix(w, len(graph))


def smooth_signals(
    graph: Tensor | np.ndarray,
    steps: int,
    *,
    noise_variance: float = 0.01,
    generator: Generator | None = None,
) -> Tensor:
    """Draw samples of N(0, L⁺ + noise_variance I), where L is the graph's Laplacian.

    Args:
        graph: An adjacency matrix.
        steps: The number of samples.
        noise_variance: That of the noise at each node.
        generator: The source of randomness.

    Returns:
        The samples, [steps, N].
    """
    graph = _as_adjacency(graph)
    steps = integer("steps", steps, least=0)
    noise = math.sqrt(between("noise_variance", noise_variance, 0, math.inf))
    values, vectors = torch.linalg.eigh(graph.sum(1).diag() - graph)
    nonzero = values > 10 * len(graph) * torch.finfo(values.dtype).eps * values[-1]
    # The symmetric root does not depend on which eigenvectors the library picks.
    root: Tensor = vectors * torch.where(nonzero, values.rsqrt(), 0) @ vectors.T
    white = torch.randn(2, steps, len(graph), generator=generator, dtype=torch.float64)
    return white[0] @ root + noise * white[1]


def moving_sensors(
    num_nodes: int, steps: int, *, change: float = 0.5, generator: Generator | None = None
) -> tuple[Tensor, Tensor]:
    """A series to forecast: sensors in a unit square, each driven by its 5 nearest.

    Args:
        num_nodes: The number of nodes, N.
        steps: The length of the series.
        change: The share of the steps after which the first third of the sensors are moved.
        generator: The source of randomness.

    Returns:
        The readings, [steps, N], of which 2% are missing, and the places before and after,
        [2, N, 2].
    """
    n = integer("num_nodes", num_nodes, least=2)
    steps = integer("steps", steps, least=0)
    before = round(between("change", change, 0, 1) * steps)
    places = torch.rand(2, n, 2, generator=generator, dtype=torch.float64)
    places[1, n // 3 :] = places[0, n // 3 :]
    nearest = torch.cdist(places, places).argsort()[..., 1:6]
    xs = torch.randn(steps, n, generator=generator, dtype=torch.float64)
    for t in range(1, steps):
        drivers = nearest[0] if t < before else nearest[1]
        xs[t] += 0.3 * xs[t - 1] + 0.67 * xs[t - 1, drivers].mean(1)
    missing = torch.rand(steps, n, generator=generator) < 0.02
    return xs.masked_fill(missing, torch.nan), places


def _symmetric_matrix(w: Tensor, n: int) -> Tensor:
    upper = w.new_zeros(n, n).index_put_(tuple(torch.triu_indices(n, n, 1)), w)
    return upper + upper.T


def _as_adjacency(graph: Tensor | np.ndarray) -> Tensor:
    default_device = torch.empty(0).device
    graph = inputs.as_real(graph).detach().to(default_device).double()
    if graph.dim() != 2 or len(graph) < 2 or len(graph) != graph.shape[1]:
        raise ValueError(f"expected an adjacency matrix [N, N], got shape {list(graph.shape)}")
    bad = ~(graph.isfinite() & (graph >= 0) & graph.isclose(graph.T))
    if bad.any():
        i, j = bad.nonzero()[0].tolist()
        raise ValueError(
            "expected finite, symmetric weights of 0 or more, "
            f"got {graph[i, j]:g} at [{i}, {j}] and {graph[j, i]:g} at [{j}, {i}]"
        )
    return graph
