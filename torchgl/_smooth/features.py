"""Squared distances between rows of features, [N, F] in float64, over those that both have."""

import torch
from torch import Tensor

from torchgl._core import evidence
from torchgl._smooth.constants import MIN_REPEATS

ROUNDING = 1e-12  # of two nodes' squared norms: a smaller distance is that of identical nodes
CHUNK = 2**22  # differences at a time
PRODUCTS = 2**33  # multiplications between two chances for an interrupt


def all_distances(x: Tensor) -> Tensor:
    """In `torch.pdist` order."""
    row, col = torch.triu_indices(len(x), len(x), 1, device=x.device)
    read, x = (~x.isnan()).double(), centred(x)
    if read.all():
        own = x.square().sum(1)
        norms, shared = own[row] + own[col], x.new_full((), x.shape[1])
    else:
        own = _products(x.square(), read)
        norms, shared = own[row, col] + own[col, row], _products(read, read)[row, col]
    z = norms - 2 * _products(x, x)[row, col]
    return _scaled(torch.where(z > ROUNDING * norms, z, 0), shared, x.shape[1])


def distances(x: Tensor, ends: Tensor) -> Tensor:
    """For a list of pairs."""
    parts = []
    for row, col in torch.split(ends, max(CHUNK // x.shape[1], 1), 1):
        difference = x.index_select(0, row) - x.index_select(0, col)
        shared = (~difference.isnan()).sum(1).double()
        parts.append(_scaled(difference.nan_to_num().square().sum(1), shared, x.shape[1]))
    return torch.cat(parts)


def evidence_share(x: Tensor, ends: Tensor) -> Tensor:
    """The share of its weight that each of these edges keeps, by the features that it rests on."""
    read = ~x.isnan()
    if read.all() or not ends.numel():
        return x.new_ones(())
    parts = torch.split(ends, max(CHUNK // x.shape[1], 1), 1)
    shared = torch.cat([read[part].all(0).sum(1) for part in parts])
    return evidence.share(shared.double(), read.sum(1).max().double())


def centred(x: Tensor) -> Tensor:
    """Without a common offset, which would cancel in products, and with 0 for a gap."""
    return (x - _median(x.detach(), 0)).nan_to_num()


def standardized(x: Tensor) -> Tensor:
    """Each row with a mean of 0 and a variance of 1, or missing if it has no spread."""
    if x.shape[1] < 2:
        raise ValueError(
            "expected at least 2 features a node with standardize=True, which scales each node's "
            f"own row, got shape {list(x.shape)}; for a series [T, N], pass xs.T"
        )
    read = ~x.isnan()
    count = read.sum(1, keepdim=True).clamp(min=1)
    x = torch.where(read, x - _median(x.detach(), 1), 0)  # a constant gives 0
    x = torch.where(read, x - x.sum(1, keepdim=True) / count, 0)
    variance = x.square().sum(1, keepdim=True) / count
    return torch.where(
        read & (variance > 0), x * variance.where(variance > 0, 1).rsqrt(), torch.nan
    )


def stuck(x: Tensor) -> Tensor:
    """The nodes whose many features are all one value, as in the series of a dead sensor."""
    flat = x.nan_to_num(torch.inf).amin(1) == x.nan_to_num(-torch.inf).amax(1)
    return flat & (x.isfinite().sum(1) > MIN_REPEATS)


def _median(x: Tensor, axis: int) -> Tensor:
    """As `nanmedian` with `keepdim`, which has no deterministic form on CUDA. NaN sorts last."""
    middle = ((~x.isnan()).sum(axis, keepdim=True) - 1).clamp(min=0) // 2
    return x.sort(axis).values.gather(axis, middle)


def _products(a: Tensor, b: Tensor) -> Tensor:
    size = max(PRODUCTS // len(a) ** 2, 1)
    total = a[:, :size] @ b[:, :size].T
    for start in range(size, a.shape[1], size):
        total.addmm_(a[:, start : start + size], b[:, start : start + size].T)
    return total


def _scaled(z: Tensor, shared: Tensor, features: int) -> Tensor:
    return torch.where(shared > 0, z * (features / shared.clamp(min=1)), torch.inf)
