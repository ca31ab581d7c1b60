"""Lists of the pairs that may be edges. A tidy one is [2, P], sorted, distinct, with no loops."""

import math
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchgl._core.checks import inputs
from torchgl._core.dispatch.devices import kernels_allowed
from torchgl._core.options import DEFAULT_DEGREE

Index = TypeVar("Index", Tensor, np.ndarray)
PAIRS_A_NODE = 1.5  # for "auto", times the degree: three times the edges


def as_node_pairs(edge_index: Any, num_nodes: int | None, name: str = "candidates") -> Tensor:
    """An `edge_index` as int64 on the CPU."""
    index = inputs.as_edge_index(edge_index, name).cpu()
    top = 2**31 if num_nodes is None else num_nodes
    outside = (index < 0) | (index >= top)
    if outside.any():
        end, column = outside.nonzero()[0].tolist()
        raise ValueError(
            f"expected {name} among the nodes 0 to {top - 1}, "
            f"got {int(index[end, column])} in column {column}"
        )
    return index


def given(edge_index: Any, n: int, directed: bool = False) -> Tensor:
    """A user's list for a layer or a cost, made tidy."""
    pairs = tidy(as_node_pairs(edge_index, n), n, directed)
    if not pairs.numel():
        raise ValueError("expected candidates with a pair of two different nodes, got none")
    return pairs


def keys(first: Index, second: Index, n: int, directed: bool = False) -> Index:
    """A number for each pair. They rise along a tidy list."""
    if not directed:
        first, second = first.clip(max=second), first.clip(min=second)
    result: Index = first * n + second
    return result


def from_keys(distinct: Index, n: int) -> Index:
    """The two ends of each of the `keys`."""
    first = distinct // n
    ends: list[Any] = [first, distinct - n * first]
    return torch.stack(ends) if isinstance(distinct, Tensor) else np.stack(ends)


def sorted_set(numbers: Tensor) -> Tensor:
    """As `torch.unique`. On the CPU, NumPy sorts several times faster."""
    if numbers.is_cpu and kernels_allowed():
        ordered = torch.from_numpy(np.sort(numbers.numpy()))
    else:
        ordered = numbers.sort().values
    distinct: Tensor = torch.unique_consecutive(ordered)
    return distinct


def tidy(edge_index: Tensor, n: int, directed: bool = False) -> Tensor:
    """Without repeats and self-loops. Unless `directed`, the lower node comes first."""
    first, second = edge_index
    distinct: Tensor = torch.unique(keys(first, second, n, directed)[first != second])
    return from_keys(distinct, n)


def is_tidy(ends: Tensor, n: int) -> bool:
    """Whether this is a tidy list without directions."""
    inside = (ends[0] >= 0) & (ends[0] < ends[1]) & (ends[1] < n)
    return bool(inside.all() and (keys(ends[0], ends[1], n).diff() > 0).all())


def ring(n: int, degree: float | None) -> Tensor:
    """Where "auto" starts: each node with the next few, or all pairs if they are no more."""
    width = min(math.ceil(PAIRS_A_NODE * max(degree or 0, DEFAULT_DEGREE)), n // 2)
    nodes = np.arange(n).repeat(width)
    steps = np.tile(np.arange(1, width + 1), n)
    return tidy(torch.from_numpy(np.stack([nodes, (nodes + steps) % n])), n)
