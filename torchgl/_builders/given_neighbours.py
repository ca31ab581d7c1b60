"""The result of a user's own search for neighbours."""

import math
from typing import Any

import torch
from torch import Tensor

from torchgl._core.checks import inputs
from torchgl._core.dispatch.devices import solving_device
from torchgl._smooth.exact.nearest import Distances


def within_graphs(neighbors: Any, groups: tuple[Tensor, ...]) -> Tensor:
    """Each row's neighbours as positions within its own graph, on the CPU, with -1 for none."""
    if isinstance(neighbors, list | tuple):
        raise TypeError(
            f"expected neighbors as a tensor or an array, got a {type(neighbors).__name__}; "
            "of a search's distances and positions, pass the positions alone"
        )
    n = sum(map(len, groups))
    listed = inputs.as_real(neighbors)
    is_integer = not listed.is_floating_point() and listed.dtype != torch.bool
    if not (is_integer and listed.dim() == 2 and len(listed) == n and listed.shape[1]):
        raise ValueError(
            f"expected neighbors to hold integer positions of shape [{n}, k], "
            f"got {listed.dtype} of shape {list(listed.shape)}"
        )
    listed = listed.cpu().long()
    _refuse(listed, (listed < -1) | (listed >= n), f"among the rows 0 to {n - 1}, or -1")
    if len(groups) < 2:
        return listed

    graph = listed.new_empty(n)
    position = listed.new_empty(n)
    for number, nodes in enumerate(groups):
        graph[nodes] = number
        position[nodes] = torch.arange(len(nodes), device="cpu")
    is_neighbour = listed >= 0
    strays = is_neighbour & (graph[listed] != graph[:, None])
    _refuse(listed, strays, "as positions in x, each in its row's own graph of the batch")
    return position[listed].where(is_neighbour, -1)


def k_nearest(points: Distances, listed: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """As `nearest.k_nearest`, among each node's `listed` ones."""
    others = listed.to(points.device).sort(1).values
    nodes = torch.arange(len(others), device=points.device)[:, None].expand_as(others)
    is_repeat = others.diff(dim=1, prepend=others.new_full((len(others), 1), -1)) == 0
    is_skipped = is_repeat | (others < 0) | (others == nodes)
    others = others.clamp(min=0)

    with torch.no_grad():
        z = points.between(torch.stack([nodes, others]).flatten(1)).view_as(others)
    z, chosen = z.masked_fill(is_skipped, math.inf).topk(min(k, z.shape[1]), largest=False)
    device = solving_device(z)
    return z.to(device), others.gather(1, chosen).to(device)


def _refuse(listed: Tensor, is_wrong: Tensor, expected: str) -> None:
    if is_wrong.any():
        row, column = is_wrong.nonzero()[0].tolist()
        raise ValueError(
            f"expected neighbors {expected}, got {int(listed[row, column])} in row {row}"
        )
