"""Graphs in the form that PyG takes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchgl._core.candidates import from_keys

Graph = tuple[Tensor, Tensor]  # edge_index and edge_weight


def join(graphs: Sequence[Graph], num_nodes: int) -> Graph:
    """One block-diagonal graph, from graphs of `num_nodes` nodes each."""
    edge_index = torch.cat([index + b * num_nodes for b, (index, _) in enumerate(graphs)], 1)
    return edge_index, torch.cat([weight for _, weight in graphs])


def split(joined: Tensor, sizes: list[int]) -> Sequence[Tensor]:
    """The parts of a vector that nothing else holds, each of which a user may change in place.

    Autograd would take a change to one of several views for a change to them all.
    """
    return joined.unsafe_split_with_sizes(sizes) if len(sizes) > 1 else [joined]


def in_both_directions(ends: Sequence[Tensor], weights: Sequence[Tensor], x: Tensor) -> Graph:
    """A sorted graph with the device and the dtype of `x`, from lists of distinct pairs."""
    if not ends:
        no_edges = torch.empty(2, 0, dtype=torch.int64, device=x.device)
        no_weights = x.values()[:0] if x.is_sparse else x[:0, 0]  # with the gradient of `x`
        return no_edges, no_weights
    first, second = torch.cat(list(ends), 1)
    n = len(x)
    keys, order = torch.cat([first * n + second, second * n + first]).sort()
    edge_weight = cast_weights(torch.cat(list(weights)), x).repeat(2).index_select(0, order)
    return from_keys(keys, n).to(x.device), edge_weight.to(x.device)


def cast_weights(weights: Tensor, like: Tensor) -> Tensor:
    """Cast to the input's dtype if it is floating, so that no edge rounds to zero or infinity."""
    if weights.dtype == like.dtype or not like.is_floating_point():
        return weights
    info = torch.finfo(like.dtype)
    size = weights.abs().to(like.dtype).clamp(info.tiny, info.max)
    return size * weights.detach().sign().to(like.dtype)
