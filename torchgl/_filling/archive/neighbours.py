"""Which channels each one is regressed on, and sums over such lists."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, normalize

from torchgl._core.products import product
from torchgl._filling.archive import tables

CANDIDATES = 64  # of a channel, from which its neighbours are taken
GUIDES = 12  # of those, whose mean it may follow
MAX_SLOPE = 2.0  # with which it does
MAX_STEPS = 4096  # on which the channels are compared
MAX_DEVIATIONS = 5.0  # which bounds the say of a spike


class Neighbours(NamedTuple):
    """For each channel, those that it is most correlated with, from the strongest on: [C, K]."""

    ids: Tensor
    correlation: Tensor

    def strongest(self, count: int) -> "Neighbours":
        return Neighbours(self.ids[:, :count], self.correlation[:, :count])

    def earlier(self, rank: Tensor, count: int) -> "Neighbours":
        """The strongest among those of a lower rank. Spare places have a correlation of 0."""
        correlation = self.correlation * (rank[self.ids] < rank[:, None])
        places = correlation.abs().topk(min(count, self.ids.shape[1])).indices
        return Neighbours(self.ids.gather(1, places), correlation.gather(1, places))


def find(z: Tensor) -> Neighbours:
    """By the mean of two correlations: that of the readings, and that of their changes."""
    channels, steps = z.shape
    chosen = tables.uniform((steps - 1,), 0, z.device).argsort()[:MAX_STEPS]
    now = z[:, chosen + 1]
    rows = torch.cat([_of_unit_length(now), _of_unit_length(now - z[:, chosen])], 1)

    indices, correlations = [], []
    for part in tables.chunks(z, channels // 16 + 1):
        correlation = product(rows[part], rows.T) / 2
        correlation.diagonal(part.start).zero_()
        index = correlation.abs().topk(min(CANDIDATES, channels)).indices
        indices.append(index)
        correlations.append(correlation.gather(1, index))
    return Neighbours(torch.cat(indices), torch.cat(correlations))


def guide(z: Tensor, near: Neighbours) -> Tensor:
    """For each channel and step, the mean of its strongest neighbours that were read."""
    ids, correlation = near.strongest(GUIDES)
    weights = correlation**4
    total = SparseMatrix(ids, weights * correlation.sign()).times(z.nan_to_num())
    count = SparseMatrix(ids, weights).times((~z.isnan()).to(z.dtype))
    return tables.interpolated(total.div_(count).masked_fill_(count < 1e-12, torch.nan))


def followed_part(z: Tensor, guide: Tensor) -> Tensor:
    """The multiple of its guide that best fits each channel's changes between its readings."""
    before = tables.other_readings(~z.isnan())[0].clamp(min=0)
    changes = z - z.gather(1, before)
    guide_changes = (guide - guide.gather(1, before)) * ~changes.isnan()
    slope = (changes * guide_changes).nansum(1) / guide_changes.square().sum(1)
    return slope.nan_to_num(0, 0, 0).clamp(0, MAX_SLOPE)[:, None] * guide


def _of_unit_length(x: Tensor) -> Tensor:
    mean, deviation = tables.mean_and_deviation(x)
    return normalize(((x - mean) / deviation).nan_to_num_().clamp_(-MAX_DEVIATIONS, MAX_DEVIATIONS))


class SparseMatrix:
    """A matrix, [C, C], with K entries a row. Its products are deterministic on any device."""

    def __init__(self, index: Tensor, values: Tensor) -> None:
        self.ids = index.contiguous()
        self.values = values.contiguous()
        columns, by_column = self.ids.flatten().sort(stable=True)
        self._rows = by_column // index.shape[1]
        self._by_column = self.values.flatten()[by_column]
        self._column_starts = torch.searchsorted(
            columns, torch.arange(len(index), device=index.device)
        )

    def times(self, x: Tensor) -> Tensor:
        return embedding_bag(self.ids, x, mode="sum", per_sample_weights=self.values)

    def transposed_times(self, x: Tensor, power: int = 1) -> Tensor:
        """With each entry raised to the `power`."""
        values = self._by_column if power == 1 else self._by_column**power
        return embedding_bag(
            self._rows, x, self._column_starts, mode="sum", per_sample_weights=values
        )
