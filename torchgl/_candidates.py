"""Lists of the pairs that may be edges. A tidy one is [2, P], sorted, distinct, with row < col."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgl import _inputs
from torchgl._settings import DEFAULT_DEGREE

PAIRS_A_NODE = 1.5  # for "auto", times the degree: three times the edges


def is_auto(candidates: Any) -> bool:
    if isinstance(candidates, str) and candidates != "auto":
        raise ValueError(f'expected candidates to be an edge_index or "auto", got {candidates!r}')
    return isinstance(candidates, str)


def checked(edge_index: Tensor | np.ndarray, num_nodes: int | None) -> Tensor:
    """An `edge_index` as int64 on the CPU."""
    edge_index = _inputs.as_real(edge_index)
    if edge_index.dim() != 2 or len(edge_index) != 2 or edge_index.is_floating_point():
        raise ValueError(
            "expected candidates to be an edge_index of integers, [2, E], "
            f"got {edge_index.dtype} of shape {list(edge_index.shape)}"
        )
    edge_index, top = edge_index.cpu().long(), 2**31 if num_nodes is None else num_nodes
    if (outside := (edge_index < 0) | (edge_index >= top)).any():
        end, e = outside.nonzero()[0].tolist()
        raise ValueError(
            f"expected candidates among the nodes 0 to {top - 1}, "
            f"got {int(edge_index[end, e])} in column {e}"
        )
    return edge_index


def keys(edge_index: Tensor, n: int) -> Tensor:
    """A number for each column's pair, whatever its direction. They rise along a tidy list."""
    return torch.minimum(*edge_index) * n + torch.maximum(*edge_index)


def from_keys(distinct: Tensor, n: int) -> Tensor:
    return torch.stack([distinct // n, distinct % n])


def tidy(edge_index: Tensor, n: int) -> Tensor:
    """Without directions, repeats and self-loops."""
    return from_keys(torch.unique(keys(edge_index, n)[edge_index[0] != edge_index[1]]), n)


def is_tidy(ends: Tensor, n: int) -> bool:
    inside = (ends[0] >= 0) & (ends[0] < ends[1]) & (ends[1] < n)
    return bool(inside.all() and (keys(ends, n).diff() > 0).all())


def ring(n: int, degree: float) -> Tensor:
    """Where "auto" starts: each node with the next few, or all pairs if they are no more."""
    width = min(math.ceil(PAIRS_A_NODE * max(degree, DEFAULT_DEGREE)), n // 2)
    nodes, steps = np.arange(n).repeat(width), np.tile(np.arange(1, width + 1), n)
    return tidy(torch.from_numpy(np.stack([nodes, (nodes + steps) % n])), n)
