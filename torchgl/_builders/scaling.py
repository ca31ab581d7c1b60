"""The units in which a kNN graph's distances go to the solver, and the floor under its weights.

It is tensor code of fixed shapes. The last axis has the nodes of one graph.
"""

import torch
from torch import Tensor

from torchgl._core.precision import least_distance

MIN_SCALE = 1e-3  # of a graph's typical scale, for a node whose neighbours are duplicates
MAX_DISTANCE = 100.0  # in local scales. An edge that long has next to no weight either way.
MIN_SPREAD = 0.2  # with many features all neighbours are about as far, and the rest is chance
MIN_WEIGHT = 0.25  # of the mean, which keeps the graph as connected as kNN's


def local_scales(mean: Tensor, farthest: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Each node's unit of length, and each graph's θ, with an axis of 1 for the nodes.

    It takes the `mean` and the `farthest` of each node's squared distances to its k nearest.
    """
    spread_out = mean > least_distance(mean.dtype)
    share = spread_out.to(mean.dtype) / spread_out.sum(-1, keepdim=True).clamp(min=1)
    positive_mean = torch.where(spread_out, mean, 1)
    typical = (share * positive_mean.log()).sum(-1, keepdim=True).exp()
    length = mean.clamp(min=MIN_SCALE * typical).sqrt()

    # On its own, a node keeps k edges from θ = zₖ √(k (1 - mean / zₖ)) on.
    spreads = 1 - positive_mean / torch.where(spread_out, farthest, 1)
    spread = (share * spreads).sum(-1, keepdim=True)
    return length, (k * spread.clamp(min=MIN_SPREAD)).sqrt()


def in_local_units(z: Tensor, first_length: Tensor, second_length: Tensor) -> Tensor:
    """Squared distances, in the units of length of their two ends."""
    return (z / (first_length * second_length)).clamp(max=MAX_DISTANCE)


def with_floor(w: Tensor, mean: Tensor) -> Tensor:
    """The minimiser's weights, raised so that no edge is lost, and with a mean of 1."""
    return MIN_WEIGHT + (1 - MIN_WEIGHT) / mean * w
