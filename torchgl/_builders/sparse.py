"""Squared distances between the rows of a sparse table that is too large to make dense."""

import torch
from torch import Tensor

from torchgl._builders.features import ROUNDING
from torchgl._smooth.exact.nearest import Distances

MAX_DENSE = 2**24  # entries of a sparse table that is made dense, which is quicker
CHUNK = 2**14  # pairs at a time


class SparsePoints(Distances):
    """As `features.Points`, for a COO tensor with no NaN and no gradient."""

    def __init__(self, x: Tensor) -> None:
        self.x = _without_empty_columns(x.coalesce())
        self.num_nodes = len(x)
        self.device = x.device
        self.norms = _squared_norms(self.x)

    def rows(self, nodes: Tensor) -> Tensor:
        products = (self.x @ self.x.index_select(0, nodes).t().to_dense()).T
        norms = (1 - ROUNDING) * self.norms
        return (norms[nodes, None] + norms).sub_(products, alpha=2)

    def between(self, ends: Tensor) -> Tensor:
        parts = []
        for first, second in torch.split(ends, CHUNK, 1):
            difference = self.x.index_select(0, first) - self.x.index_select(0, second)
            parts.append(_squared_norms(difference.coalesce()))
        z = torch.cat(parts)
        return z.where(z > ROUNDING * self.norms[ends].sum(0), 0)


def directions(x: Tensor) -> Tensor:
    """As `features.directions`."""
    x = x.coalesce()
    norms = _squared_norms(x)
    scale = norms.where(norms > 0, 1).rsqrt()
    is_zero = (norms == 0).double()
    return torch.cat([x * scale[:, None], is_zero[:, None].to_sparse()], 1)


def _without_empty_columns(x: Tensor) -> Tensor:
    """Hashed features leave most columns empty, and a dense block of rows would hold them all."""
    used, column = torch.unique(x.indices()[1], return_inverse=True)
    indices = torch.stack([x.indices()[0], column])
    shape = (len(x), len(used))
    return torch.sparse_coo_tensor(indices, x.values(), shape, check_invariants=False).coalesce()


def _squared_norms(x: Tensor) -> Tensor:
    values = x.values()
    return values.new_zeros(len(x)).index_add_(0, x.indices()[0], values.square())
