"""Each node's sources, from the moments alone. docs/predictive.md gives the reasons.

In standardised units, with G = E[u uᵀ] and c = E[yᵢ u], the row of node i minimises

    ½ bᵀGb - cᵀb + Σ_{j≠i} (½ λ bⱼ² + tollⱼ |bⱼ|),   bⱼ ≥ 0 unless signed,   bᵢ free,

over at most `max_degree` sources. The toll is 0 at a cost of 1.

Forward selection lists `max_degree` + SPARE sources, and an active-set method solves the problem on
that list. The `max_degree` largest are kept, and it is solved again on those. No earlier solution
plays a part.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchgl._core.inputs import usable_cost
from torchgl._core.products import add_product, product
from torchgl._core.ranges import least_distance
from torchgl._predictive.constants import (
    BARRED,
    LEAST_RIDGE,
    MOST,
    PIVOTS,
    PRESENT_RIDGE,
    RIDGE,
    SPARE,
    TOLL,
)
from torchgl._predictive.options import PredictiveOptions
from torchgl._predictive.sources import Sources
from torchgl._predictive.state import Moments


class Small(NamedTuple):
    """½ bᵀAb - cᵀb on a few columns of each row, with the ridge in A and the node's own b gone."""

    A: Tensor
    c: Tensor


class Rows:
    """The problems of some rows, which are numbered on from one stream to the next."""

    def __init__(
        self, m: Moments[Tensor], options: PredictiveOptions, sources: Sources, rows: Tensor
    ) -> None:
        n, width, self.options, self.sources = options.num_nodes, sources.width, options, sources
        self.streams, self.nodes = rows // n, rows % n
        self.own = sources.own_columns(self.nodes)[:, None]
        block = self.streams if sources.listed is None else rows
        self.gram, self.first = m.gram.view(-1, width), width * block[:, None]
        variance = m.gram.view(-1, width, width).diagonal(dim1=1, dim2=2).index_select(0, block)
        self.scale = torch.where(variance > least_distance(variance.dtype), variance.rsqrt(), 0)
        unit = self.scale.gather(1, self.own)
        self.c = (m.cross.view(-1, width).index_select(0, rows) * self.scale * unit).clamp(
            -MOST, MOST
        )
        self.ridge = torch.full_like(unit, PRESENT_RIDGE)
        if options.horizon:
            left = m.spread.view(-1, 1)[rows] * unit * unit - self.c.gather(1, self.own).square()
            self.ridge = (RIDGE * left).clamp(LEAST_RIDGE, MOST)

    def tolls(self, cost: Tensor | None) -> Tensor:
        """For every column. At a cost of 1 it is just enough for rounding to make no edge."""
        barred = self.scale == 0
        if self.sources.listed is not None:
            barred = barred | (self.sources.nodes()[self.nodes] == self.nodes[:, None])
        toll = torch.full_like(self.ridge, 10 * torch.finfo(self.c.dtype).eps)
        if cost is not None:
            costs = self.sources.by_target(cost, self.streams, self.nodes)
            toll = toll + self.ridge * relative_toll(costs)
        return torch.where(barred, BARRED, toll.clamp(max=BARRED)).scatter_(1, self.own, math.inf)

    def column(self, j: Tensor) -> Tensor:
        """Column j, [R, 1], of each row's G."""
        raw = self.gram.index_select(0, (self.first + j)[:, 0])
        return raw.mul_(self.scale).mul_(self.scale.gather(1, j))

    def small(self, columns: Tensor) -> Small:
        both = torch.cat([self.own, columns], 1)
        scale, c = self.scale.gather(1, both), self.c.gather(1, both)
        at = (self.first + both)[..., None] * self.sources.width + both[:, None]
        G = (
            self.gram.flatten().index_select(0, at.flatten()).view_as(at)
            * scale[..., None]
            * scale[:, None]
        )
        A = G[:, 1:, 1:] + torch.diag_embed(self.ridge.expand_as(columns))
        if not self.options.horizon:
            return Small(A, c[:, 1:])
        return Small(A - G[:, 1:, :1] * G[:, :1, 1:], c[:, 1:] - G[:, 1:, 0] * c[:, :1])


def relative_toll(cost: Tensor) -> Tensor:
    """The toll over λ."""
    return TOLL * (usable_cost(cost) - 1)


def solve(rows: Rows, cost: Tensor | None, degree: int) -> tuple[Tensor, Tensor]:
    """The columns of each row's sources and their weights, [R, `degree`]."""
    toll, width, signed = rows.tolls(cost), rows.sources.width, rows.options.signed
    if width - 1 <= degree + 2 * SPARE:
        columns = (rows.own + torch.arange(1, width, device=toll.device)) % width
    else:
        columns = shortlist(rows, toll.clone(), degree + SPARE)
    b = minimise(rows.small(columns), toll.gather(1, columns), signed, PIVOTS + 1)
    if columns.shape[1] > degree:
        columns = columns.gather(1, b.abs().sort(stable=True, descending=True).indices[:, :degree])
        b = minimise(rows.small(columns), toll.gather(1, columns), signed, PIVOTS - 1)
    return columns, b


def shortlist(rows: Rows, toll: Tensor, size: int) -> Tensor:
    """Forward selection: the column that lowers the objective most, given those before it.

    `left` is each column's covariance with what is still unexplained, and `room` its own variance
    beyond the chosen columns. `factors` are the rows of G's Cholesky factor for those.
    """
    left, room = rows.c.clone(), (1 + rows.ridge).expand_as(toll).clone()
    factors, chosen = toll.new_zeros(len(toll), size, toll.shape[1]), []
    if rows.options.horizon:
        factors[:, 0] = own = rows.column(rows.own)
        left.addcmul_(own, rows.c.gather(1, rows.own), value=-1)
        room.addcmul_(own, own, value=-1)
    for k in range(1, size + 1):
        shrink = room.clamp_(min=rows.ridge).rsqrt()
        gain, j = ((left.abs() if rows.options.signed else left) - toll).mul_(shrink).max(1, True)
        chosen.append(j)
        if k == size:
            break
        earlier = factors[:, :k].gather(2, j[:, None].expand(-1, k, 1)).mT
        factor = add_product(rows.column(j)[:, None], earlier, factors[:, :k], times=-1)[:, 0]
        factors[:, k] = factor.mul_(shrink.gather(1, j))
        step = gain.clamp(min=0)
        if rows.options.signed:
            step = step.copysign(left.gather(1, j))
        left.addcmul_(factor, step, value=-1)
        room.addcmul_(factor, factor, value=-1)
        toll.scatter_(1, j, math.inf)
    return torch.cat(chosen, 1)


def minimise(small: Small, toll: Tensor, signed: bool, rounds: int) -> Tensor:
    """An active-set method: solve on the sources in use, drop those whose sign is wrong, and add
    those whose slope passes their toll."""
    b, slope = torch.zeros_like(toll), small.c
    sign, active = torch.ones_like(toll), torch.zeros_like(toll, dtype=torch.bool)
    for _ in range(rounds):
        sign = torch.where(active, sign, sign.copysign(slope)) if signed else sign
        active = torch.where(active, sign * b > 0, sign * slope > toll)
        b = solve_on(small.A, small.c - sign * toll, active)
        slope = small.c - product(small.A, b[..., None])[..., 0]
    return torch.where((sign * b > 0) & b.isfinite(), b, 0)


def solve_on(A: Tensor, c: Tensor, active: Tensor) -> Tensor:
    """The b with Ab = c in the `active` entries, and 0 in the others."""
    identity = torch.eye(c.shape[1], dtype=c.dtype, device=c.device)
    system = torch.where(active[..., None] & active[:, None], A, identity)
    b: Tensor = torch.linalg.solve_ex(system, torch.where(active, c, 0)[..., None])[0][..., 0]
    return b
