"""Squared distances between rows of features, [N, F] in float64, over those that both have."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchgl._core import evidence
from torchgl._smooth.constants import MIN_REPEATS

ROUNDING = 1e-12  # of two nodes' squared norms: a smaller distance is that of identical nodes
CPU_CHUNK = 2**18  # differences at a time, so that they stay in the cache
DEVICE_CHUNK = 2**24  # and elsewhere, so that there are few launches


class Points:
    """The `nearest.Distances` between the rows of a table.

    A block of them is one matrix product, ‖a‖² + ‖b‖² - 2a·b = [-2a, 1, ‖a‖²] · [b, ‖b‖², 1]. With
    gaps, each square stands apart, and meets a 1 or a 0 for whether the other row has its feature.
    """

    def __init__(self, x: Tensor) -> None:
        self.x = x
        self.num_nodes, self.num_features = x.shape
        self.device = x.device

        values = centred(x.detach())
        read = ~x.isnan()
        self.has_gaps = not read.all()
        self.norms = values.square().sum(1)
        squares = values.square() if self.has_gaps else self.norms[:, None]
        present = read.double() if self.has_gaps else torch.ones_like(squares)
        self.columns = torch.cat([values, (1 - ROUNDING) * squares, present], 1)
        self.widths = [self.num_features, squares.shape[1], squares.shape[1]]

    def rows(self, nodes: Tensor) -> Tensor:
        values, squares, present = torch.split(self.columns[nodes], self.widths, 1)
        z = torch.cat([-2 * values, present, squares], 1) @ self.columns.T
        if not self.has_gaps:
            return z
        shared = present @ self.columns[:, -self.num_features :].T
        return _scaled(z, shared, self.num_features)

    def between(self, ends: Tensor) -> Tensor:
        z = distances(self.x, ends)
        return z.where(z > ROUNDING * self.norms[ends].sum(0), 0)


def distances(x: Tensor, ends: Tensor) -> Tensor:
    """For a list of pairs, [2, P]."""
    return _Distances.apply(x, ends)  # type: ignore[no-untyped-call, no-any-return]


class _Distances(torch.autograd.Function):
    """Autograd would keep every difference, P × F numbers. This takes them again in chunks."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, ends: Tensor) -> Tensor:
        ctx.save_for_backward(x, ends)
        parts = []
        for _, difference, shared in _differences(x, ends):
            z = torch.linalg.vecdot(difference, difference)
            parts.append(z if shared is None else _scaled(z, shared, x.shape[1]))
        return torch.cat(parts)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_z: Tensor) -> tuple[Tensor, None]:
        x, ends = ctx.saved_tensors
        at = grad_z.nonzero()[:, 0]
        ends, grad_z = ends[:, at], grad_z[at]
        grad_x = torch.zeros_like(x)
        for chunk, difference, shared in _differences(x, ends):
            scale = 1 if shared is None else x.shape[1] / shared.clamp(min=1)
            pull = difference * (2 * scale * grad_z[chunk])[:, None]
            grad_x.index_add_(0, ends[0, chunk], pull).index_add_(0, ends[1, chunk], -pull)
        return grad_x, None


def _differences(x: Tensor, ends: Tensor) -> Iterator[tuple[slice, Tensor, Tensor | None]]:
    """Chunks of the pairs, their differences, and if `x` has gaps, their shared features."""
    has_gaps = bool(x.isnan().any())
    size = _chunk_size(x)
    for start in range(0, max(ends.shape[1], 1), size):
        chunk = slice(start, start + size)
        difference = x.index_select(0, ends[0, chunk]).sub_(x.index_select(0, ends[1, chunk]))
        if has_gaps:
            yield chunk, difference.nan_to_num(), (~difference.isnan()).sum(1).double()
        else:
            yield chunk, difference, None


def _chunk_size(x: Tensor) -> int:
    return max((CPU_CHUNK if x.is_cpu else DEVICE_CHUNK) // x.shape[1], 1)


def evidence_share(x: Tensor, ends: Tensor) -> Tensor:
    """The share of its weight that each of these edges keeps, by the features that it rests on."""
    read = ~x.isnan()
    if read.all() or not ends.numel():
        return x.new_ones(())
    parts = torch.split(ends, _chunk_size(x), 1)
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


def directions(x: Tensor) -> Tensor:
    """Each row at length 1. Rows of zeros get a feature of their own, or all would be near them."""
    read = ~x.isnan()
    values = x.where(read, 0)
    squared_norms = values.square().sum(1, keepdim=True)
    squared_norms = squared_norms * x.shape[1] / read.sum(1, keepdim=True).clamp(min=1)
    unit = (values * squared_norms.where(squared_norms > 0, 1).rsqrt()).where(read, torch.nan)
    is_zero = (squared_norms == 0) & read.any(1, keepdim=True)
    if not is_zero.any():
        return unit
    return torch.cat([unit, is_zero.double().where(read.any(1, keepdim=True), torch.nan)], 1)


def stuck(x: Tensor) -> Tensor:
    """The nodes whose many features are all one value, as in the series of a dead sensor."""
    flat = x.nan_to_num(torch.inf).amin(1) == x.nan_to_num(-torch.inf).amax(1)
    return flat & (x.isfinite().sum(1) > MIN_REPEATS)


def _median(x: Tensor, axis: int) -> Tensor:
    """As `nanmedian` with `keepdim`, which has no deterministic form on CUDA. NaN sorts last."""
    middle = ((~x.isnan()).sum(axis, keepdim=True) - 1).clamp(min=0) // 2
    return x.sort(axis).values.gather(axis, middle)


def _scaled(z: Tensor, shared: Tensor, features: int) -> Tensor:
    return torch.where(shared > 0, z * (features / shared.clamp(min=1)), torch.inf)
