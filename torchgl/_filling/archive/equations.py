"""The regressions of `model`, as an affine function from a table to its residuals: e = A x - c."""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgl._core.products import product
from torchgl._filling.archive import tables
from torchgl._filling.archive.neighbours import Neighbours, SparseMatrix

OWN_LAGS = 4  # which is also the number of first steps that have no equation
RIDGE_PASSES = 3  # which settle the ridge and the variance that it leaves
MIN_RIDGE = 1e-6  # of a regressor's own moment, which keeps the solve within float32
MIN_VARIANCE = 1e-6
FIRST_VARIANCE = 0.1
# A season's regressions also see the whole table, with the weight of so many seasons.
BORROWED = 0.5


class Regressions:
    """The regressions of one season. In their tables, the first OWN_LAGS steps are only lags."""

    def __init__(self, coefficients: Tensor, now: Neighbours, before: Neighbours) -> None:
        counts = [OWN_LAGS, now.ids.shape[1], before.ids.shape[1], 1]
        self.on_lags, b_now, b_before, self.c = torch.split(coefficients, counts, 1)
        self.now = SparseMatrix(now.ids, b_now)  # B₀
        self.before = SparseMatrix(before.ids, b_before)  # B₁

    def times(self, x: Tensor) -> Tensor:
        """A x."""
        e = self.now.times(x)
        e[:, 1:] += self.before.times(x)[:, :-1]
        for lag in range(1, OWN_LAGS + 1):
            e[:, lag:].addcmul_(x[:, :-lag], self.on_lags[:, lag - 1, None])
        return torch.sub(x, e, out=e)[:, OWN_LAGS:]

    def transposed_times(self, e: Tensor, power: int = 1) -> Tensor:
        """Aᵀ e, with each entry of A raised to the `power`."""
        e = pad(e, (OWN_LAGS, 0))
        x = self.now.transposed_times(e, power)
        x[:, :-1] += self.before.transposed_times(e, power)[:, 1:]
        for lag in range(1, OWN_LAGS + 1):
            x[:, :-lag].addcmul_(e[:, lag:], self.on_lags[:, lag - 1, None] ** power)
        return torch.add(e, x, alpha=(-1) ** power, out=x)

    @cached_property
    def on_constants(self) -> SparseMatrix:
        """For squaring: -A on a table that does not change with time."""
        identity = torch.arange(len(self.on_lags), device=self.on_lags.device)[:, None]
        diagonal = self.on_lags.sum(1, keepdim=True) - 1
        ids = torch.cat([identity, self.now.ids, self.before.ids], 1)
        values = torch.cat([diagonal, self.now.values, self.before.values], 1)
        # A channel may stand in a row twice. Its entries add up before they are squared.
        for rows in tables.chunks(ids, ids.shape[1] ** 2):
            same = ids[rows, :, None] == ids[rows, None]
            values[rows] = (same * values[rows, None]).sum(2) / same.sum(2).sqrt()
        return SparseMatrix(ids, values)


class Tile(NamedTuple):
    """Some steps of a season, few enough to stay in the cache."""

    regressions: Regressions
    steps: slice
    with_lags: slice


class Equations:
    """Each channel's weighted ridge regressions, for each of some seasons of equal length."""

    def __init__(
        self,
        x: Tensor,
        weights: Tensor,
        now: Neighbours,
        before: Neighbours,
        ridge: float,
        seasons: int,
    ) -> None:
        """The `ridge` on the neighbours is in residual variances."""
        # A place with no neighbour holds any channel, even the target itself.
        is_neighbour = (torch.cat([now.correlation, before.correlation], 1) != 0).to(x.dtype)
        used = pad(is_neighbour, (OWN_LAGS, 2), value=1)
        ridges = pad(torch.full_like(is_neighbour, ridge), (OWN_LAGS, 1), value=1)

        steps = x.shape[1] - OWN_LAGS
        spans = list(pairwise(OWN_LAGS + steps * k // seasons for k in range(seasons + 1)))
        moments = x.new_empty(seasons, len(x), used.shape[1], used.shape[1])
        for (start, stop), season in zip(spans, moments, strict=True):
            _moments(x[:, start - OWN_LAGS : stop], weights[:, start:stop], now, before, out=season)
        borrowed = moments.mean(0) * (BORROWED if seasons > 1 else 0)

        self.tiles: list[Tile] = []
        size = tables.tile_steps(x)
        for (start, stop), season in zip(spans, moments, strict=True):
            pooled = (season + borrowed) * used[:, None] * used[..., None]
            regressions = Regressions(_ridge_regression(pooled, ridges), now, before)
            for first in range(start, stop, size):
                end = min(first + size, stop)
                self.tiles.append(
                    Tile(regressions, slice(first, end), slice(first - OWN_LAGS, end))
                )

    def residuals(self, x: Tensor) -> Tensor:
        e = torch.zeros_like(x)
        for regressions, steps, with_lags in self.tiles:
            e[:, steps] = regressions.times(x[:, with_lags].contiguous()) - regressions.c
        return e

    def transposed_times(self, e: Tensor, power: int = 1) -> Tensor:
        """Aᵀ e, with each entry of A raised to the `power`."""
        x = torch.zeros_like(e)
        for regressions, steps, with_lags in self.tiles:
            x[:, with_lags] += regressions.transposed_times(e[:, steps], power)
        return x

    def hessian_times(self, x: Tensor, precision: Tensor) -> Tensor:
        """Aᵀ precision A x."""
        image = torch.zeros_like(x)
        for regressions, steps, with_lags in self.tiles:
            e = regressions.times(x[:, with_lags].contiguous()).mul_(precision[:, steps])
            image[:, with_lags] += regressions.transposed_times(e)
        return image

    def stiffness(self, precision: Tensor) -> Tensor:
        """What a step adds to Σ precision e², if a long stretch of its channel is shifted by 1."""
        result = torch.zeros_like(precision)
        for regressions, steps, _ in self.tiles:
            part = precision[:, steps].contiguous()
            result[:, steps] = regressions.on_constants.transposed_times(part, power=2)
        return result


def _moments(x: Tensor, weights: Tensor, now: Neighbours, before: Neighbours, out: Tensor) -> None:
    """Write the moments of each channel's regressors, a constant and its target."""

    def lagged(rows: Tensor, lag: int) -> Tensor:
        return rows[..., OWN_LAGS - lag : x.shape[1] - lag]

    for part in tables.chunks(x, x.shape[1] * (now.ids.shape[1] + before.ids.shape[1])):
        target = x[part, None]
        columns = [
            *(lagged(target, lag) for lag in range(1, OWN_LAGS + 1)),
            lagged(x, 0)[now.ids[part]],
            lagged(x, 1)[before.ids[part]],
            torch.ones_like(lagged(target, 0)),
            lagged(target, 0),
        ]
        samples = torch.cat(columns, 1).mul_(weights[part, None].sqrt())
        out[part] = product(samples, samples.mT)


def _ridge_regression(moments: Tensor, ridge: Tensor) -> Tensor:
    """From the moments of the regressors, a constant and the target. `ridge` is in variances."""
    gram = moments[:, :-1, :-1]
    cross = moments[:, :-1, -1]
    count = moments[:, -2, -2].clamp(min=1)
    floor = MIN_RIDGE * (gram.diagonal(0, 1, 2) + 1)
    variance = torch.full_like(count, FIRST_VARIANCE)
    for _ in range(RIDGE_PASSES):
        penalty = ridge * variance[:, None] + floor
        solution: Tensor = torch.linalg.solve_ex(gram + penalty.diag_embed(), cross).result
        solution = solution.nan_to_num(0, 0, 0)
        explained = (solution * (cross + penalty * solution)).sum(1)
        variance = ((moments[:, -1, -1] - explained) / count).clamp(min=MIN_VARIANCE)
    return solution
