"""Squared distances between rows of features, [N, F] in float64, over those that both have."""

import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchgl._core import evidence, quantiles
from torchgl._smooth.constants import MIN_REPEATS
from torchgl._smooth.exact.nearest import Distances

ROUNDING = 1e-12  # of two nodes' squared norms: a smaller distance is that of identical nodes
ENOUGH_OVERLAP = 0.5  # of the usual one. With more, series with outages got worse graphs.
CENTRE_ROWS = 4096  # at least, that give the centre of a table with no gaps
CPU_CHUNK = 2**18  # differences at a time, so that they stay in the cache
DEVICE_CHUNK = 2**24  # and elsewhere, so that there are few launches


class Points(Distances):
    """The distances between the rows of a table.

    Two rows with gaps are compared on the features that both have, scaled up to all. With few such
    features, a row would be near to everything by chance. So a pair that shares less than
    `enough_overlap` leans, in proportion, on the `expected` distance of any two rows.
    """

    def __init__(self, x: Tensor) -> None:
        self.x = x
        self.num_nodes, self.num_features = x.shape
        self.device = x.device
        self.has_gaps = bool(x.isnan().any())
        self.values = centred(x.detach())
        self.norms = torch.linalg.vecdot(self.values, self.values)
        if self.has_gaps:
            self.enough_overlap = ENOUGH_OVERLAP * _usual_overlap(x)
            self.expected = _expected_distance(x)

    def rows(self, nodes: Tensor) -> Tensor:
        width = self.num_features if self.has_gaps else 1
        widths = [self.num_features, width, width]
        values, squares, present = torch.split(self._factors[nodes], widths, 1)
        sums = torch.cat([-2 * values, present, squares], 1) @ self._factors.T
        if not self.has_gaps:
            return sums
        shared = present @ self._factors[:, -width:].T
        return self._from_shared(sums, shared, self.expected.detach())

    def between(self, ends: Tensor) -> Tensor:
        z = self.unrounded(ends)
        rounding = ROUNDING * (self.norms[ends[0]] + self.norms[ends[1]])
        return z.where(z > rounding, 0)

    def unrounded(self, ends: Tensor) -> Tensor:
        """As `between`, where nodes that are all but identical keep their distance."""
        sums: Tensor = _SumsOfSquares.apply(self.x, ends)  # type: ignore[no-untyped-call]
        if not self.has_gaps:
            return sums
        return self._from_shared(sums, _count_shared(self.x, ends), self.expected)

    @functools.cached_property
    def _factors(self) -> Tensor:
        """A block of distances is one product: ‖a‖² + ‖b‖² - 2a·b = [-2a, 1, ‖a‖²] · [b, ‖b‖², 1].

        With gaps, each square stands apart, and meets a 1 or a 0 for whether the other row has its
        feature.
        """
        if self.has_gaps:
            squares, present = self.values.square(), (~self.x.isnan()).double()
        else:
            squares, present = self.norms[:, None], self.norms.new_ones(self.num_nodes, 1)
        return torch.cat([self.values, (1 - ROUNDING) * squares, present], 1)

    def _from_shared(self, sums: Tensor, shared: Tensor, expected: Tensor) -> Tensor:
        """Distances, from the sums of squares over this many shared features."""
        counted = shared.clamp(min=max(self.enough_overlap, 1))
        z = (sums * self.num_features + (counted - shared) * expected) / counted
        return z.masked_fill(shared == 0, torch.inf)


def _usual_overlap(x: Tensor) -> float:
    """The mean number of features that two rows share, where a row counts by the number it has."""
    read = (~x.isnan()).double()
    counts = read.sum(1)
    presence = counts @ read / counts.sum().clamp(min=1)
    return float(presence.square().sum())


def _expected_distance(x: Tensor) -> Tensor:
    """Twice the sum of the columns' variances."""
    read = ~x.isnan()
    counts = read.sum(0).clamp(min=1)
    values = centred(x)
    deviations = torch.where(read, values - values.sum(0) / counts, 0)
    return 2 * (deviations.square() / counts).sum()


class _SumsOfSquares(torch.autograd.Function):
    """Autograd would keep every difference, P × F numbers. This takes them again in chunks."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, ends: Tensor) -> Tensor:
        ctx.save_for_backward(x, ends)
        return torch.cat([torch.linalg.vecdot(part, part) for _, part in _differences(x, ends)])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_z: Tensor) -> tuple[Tensor, None]:
        x, ends = ctx.saved_tensors
        at = grad_z.nonzero()[:, 0]
        ends, grad_z = ends[:, at], grad_z[at]
        grad_x = torch.zeros_like(x)
        for chunk, difference in _differences(x, ends):
            pull = difference * (2 * grad_z[chunk])[:, None]
            grad_x.index_add_(0, ends[0, chunk], pull).index_add_(0, ends[1, chunk], -pull)
        return grad_x, None


def _differences(x: Tensor, ends: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Chunks of the pairs, and their differences, with 0 where either row has a gap."""
    has_gaps = bool(x.isnan().any())
    size = _chunk_size(x)
    for start in range(0, max(ends.shape[1], 1), size):
        chunk = slice(start, start + size)
        difference = x.index_select(0, ends[0, chunk]).sub_(x.index_select(0, ends[1, chunk]))
        yield chunk, difference.nan_to_num_() if has_gaps else difference


def _count_shared(x: Tensor, ends: Tensor) -> Tensor:
    """The features that both ends of each pair have."""
    read = ~x.isnan()
    parts = torch.split(ends, _chunk_size(x), 1)
    return torch.cat([read[part].all(0).sum(1) for part in parts]).double()


def _chunk_size(x: Tensor) -> int:
    return max((CPU_CHUNK if x.is_cpu else DEVICE_CHUNK) // x.shape[1], 1)


def evidence_share(x: Tensor, ends: Tensor) -> Tensor:
    """The share of its weight that each of these edges keeps, by the features that it rests on."""
    read = ~x.isnan()
    if read.all() or not ends.numel():
        return x.new_ones(())
    return evidence.share(_count_shared(x, ends), read.sum(1).max().double())


def centred(x: Tensor) -> Tensor:
    """Without a common offset, which would cancel in products, and with 0 for a gap."""
    stride = 1 if x.isnan().any() else max(len(x) // CENTRE_ROWS, 1)
    return (x - _median(x.detach()[::stride], 0)).nan_to_num()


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
    """The lower of the two middle values, so that a constant minus its median is exactly 0."""
    return quantiles.lower_medians(x, axis, if_empty=0)
