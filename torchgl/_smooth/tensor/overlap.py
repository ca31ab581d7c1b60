"""Distances between nodes that lack some features.

Let D be a pair's squared distance on the features that both have. Features differ in how far apart
nodes usually are, so each has a *typical* squared distance: the mean over all pairs in this sample.
With S the sum of those over the shared features, and A that over the others, the pair is taken to
be as near in the others as in the shared ones:

    D + A (D + κ A) / (S + κ A).

With κ = LEANING, a pair that shares little is drawn towards the typical distance, and so cannot be
near by chance. A pair that shares nothing has no sample.
"""

import torch
from torch import Tensor

from torchgl._core.pairs import Pairs
from torchgl._core.precision import full_precision, least_distance
from torchgl._core.products import product
from torchgl._smooth.constants import LEANING


def distances(pairs: Pairs, x: Tensor, has: Tensor) -> Tensor:
    """As `pairs.distances`, and NaN for a pair with no sample. `x` is [N, (B,) F]."""
    mean, squares, typical = spread(x, has, axis=0)
    present = has.to(x.dtype)
    absent = 1 - present
    plain = pairs.distances(x.where(has, mean))
    p = torch.stack([squares, absent * typical, present], 1)
    q = torch.stack([absent, 1 - absent / 2, present], 1)
    from_the_means, lacking, features = _products(pairs, p, q).unbind(1)
    shared = (plain.square() - from_the_means).clamp_(min=0)
    whole = extended(shared, lacking, typical.sum(-1)).sqrt_().where(lacking > 0, plain)
    return whole.where(features > 0, torch.nan)


def spread(x: Tensor, has: Tensor, axis: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each feature's mean over the nodes, the squared deviations, and its typical distance."""
    count = has.sum(axis, keepdim=True)
    mean = x.where(has, 0).sum(axis, keepdim=True) / count.clamp(min=1)
    squares = (x.where(has, mean) - mean).square()
    typical = 2 * squares.sum(axis, keepdim=True) / (count - 1).clamp(min=1)
    return mean, squares, typical.clamp(min=least_distance(x.dtype))


def extended(shared: Tensor, lacking: Tensor, total: Tensor) -> Tensor:
    """The formula above, from D, A and S + A."""
    nearness = (shared + LEANING * lacking) / (total - (1 - LEANING) * lacking)
    return shared + lacking * nearness


def _products(pairs: Pairs, p: Tensor, q: Tensor) -> Tensor:
    """pᵢ·qⱼ + qᵢ·pⱼ for each pair, from p and q of shape [N, ..., F]."""
    first, second = pairs.index()
    left = torch.cat([p, q], -1)
    right = torch.cat([q, p], -1)
    if pairs.listed is not None:
        return left.index_select(0, first).mul_(right.index_select(0, second)).sum(-1)
    with full_precision(p):
        matrices = product(left.movedim(0, -2), right.movedim(0, -1))
    at = torch.add(second, first, alpha=pairs.num_nodes)
    return matrices.flatten(-2).index_select(-1, at).movedim(-1, 0)
