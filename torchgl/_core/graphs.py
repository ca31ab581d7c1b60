"""Graphs in the form that PyG takes."""

from collections.abc import Sequence

import torch
from torch import Tensor

Graph = tuple[Tensor, Tensor]  # edge_index and edge_weight


def join(graphs: Sequence[Graph], num_nodes: int) -> Graph:
    """One block-diagonal graph, from graphs of `num_nodes` nodes each."""
    edge_index = torch.cat([index + b * num_nodes for b, (index, _) in enumerate(graphs)], 1)
    return edge_index, torch.cat([weight for _, weight in graphs])


def cast_weights(weights: Tensor, like: Tensor) -> Tensor:
    """Cast to the input's dtype if it is floating, so that no edge rounds to zero or infinity."""
    if weights.dtype == like.dtype or not like.is_floating_point():
        return weights
    info = torch.finfo(like.dtype)
    size = weights.abs().to(like.dtype).clamp(info.tiny, info.max)
    return size * weights.detach().sign().to(like.dtype)
