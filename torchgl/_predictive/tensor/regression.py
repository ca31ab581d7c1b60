"""Each node's sources, from the moments alone. docs/predictive.md gives the reasons.

In standardised units, with G = E[u uᵀ] and c = E[yᵢ u], the row of node i minimises

    ½ bᵀGb - cᵀb + Σ_{j≠i} (½ λ bⱼ² + penaltyⱼ |bⱼ|),   bⱼ ≥ 0 unless signed,   bᵢ free,

over at most `max_degree` sources. The penalty is 0 at a cost of 1.

Forward selection picks a few more than `max_degree` sources, and an active-set method solves the
problem on them. The `max_degree` largest are kept, and it is solved again on those. No earlier
solution plays a part.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchgl._core.checks.inputs import usable_cost
from torchgl._core.precision import least_distance
from torchgl._core.products import add_product, product
from torchgl._predictive.constants import (
    ACTIVE_SET_ROUNDS,
    BARRED,
    EXTRA_SOURCES,
    L1_PER_COST,
    MAX_MAGNITUDE,
    MIN_RIDGE,
    PRESENT_RIDGE,
    RIDGE,
)
from torchgl._predictive.options import PredictiveOptions
from torchgl._predictive.sources import Sources
from torchgl._predictive.state import Moments


class Quadratic(NamedTuple):
    """½ bᵀAb - cᵀb on a few columns of each row, with the ridge in A and the node's own b gone."""

    A: Tensor
    c: Tensor


class Regressions:
    """The problems of some rows, which are numbered on from one stream to the next."""

    def __init__(
        self, m: Moments[Tensor], options: PredictiveOptions, sources: Sources, rows: Tensor
    ) -> None:
        n = options.num_nodes
        width = sources.width
        self.options = options
        self.sources = sources
        self.streams = rows // n
        self.nodes = rows % n
        self.target = sources.target_columns(self.nodes)[:, None]
        block = self.streams if sources.listed is None else rows
        self.gram = m.gram.view(-1, width)
        self.first = width * block[:, None]
        variance = m.gram.view(-1, width, width).diagonal(dim1=1, dim2=2).index_select(0, block)
        self.scale = torch.where(variance > least_distance(variance.dtype), variance.rsqrt(), 0)
        unit = self.scale.gather(1, self.target)
        cross = m.cross.view(-1, width).index_select(0, rows)
        self.c = (cross * self.scale * unit).clamp(-MAX_MAGNITUDE, MAX_MAGNITUDE)
        self.ridge = torch.full_like(unit, PRESENT_RIDGE)
        if options.horizon:
            target_variance = m.spread.view(-1, 1)[rows] * unit * unit
            unexplained = target_variance - self.c.gather(1, self.target).square()
            self.ridge = (RIDGE * unexplained).clamp(MIN_RIDGE, MAX_MAGNITUDE)

    def penalties(self, cost: Tensor | None) -> Tensor:
        """For every column. At a cost of 1 it is just enough for rounding to make no edge."""
        barred = self.scale == 0
        if self.sources.listed is not None:
            barred = barred | (self.sources.nodes()[self.nodes] == self.nodes[:, None])
        penalty = torch.full_like(self.ridge, 10 * torch.finfo(self.c.dtype).eps)
        if cost is not None:
            costs = self.sources.by_target(cost, self.streams, self.nodes)
            penalty = penalty + self.ridge * relative_penalty(costs)
        penalty = torch.where(barred, BARRED, penalty.clamp(max=BARRED))
        return penalty.scatter_(1, self.target, math.inf)

    def column(self, j: Tensor) -> Tensor:
        """Column j, [R, 1], of each row's G."""
        raw = self.gram.index_select(0, (self.first + j)[:, 0])
        return raw.mul_(self.scale).mul_(self.scale.gather(1, j))

    def restricted_to(self, columns: Tensor) -> Quadratic:
        both = torch.cat([self.target, columns], 1)
        scale = self.scale.gather(1, both)
        c = self.c.gather(1, both)
        at = (self.first + both)[..., None] * self.sources.width + both[:, None]
        gram = self.gram.flatten().index_select(0, at.flatten()).view_as(at)
        G = gram * scale[..., None] * scale[:, None]
        A = G[:, 1:, 1:] + torch.diag_embed(self.ridge.expand_as(columns))
        if not self.options.horizon:
            return Quadratic(A, c[:, 1:])
        return Quadratic(A - G[:, 1:, :1] * G[:, :1, 1:], c[:, 1:] - G[:, 1:, 0] * c[:, :1])


def relative_penalty(cost: Tensor) -> Tensor:
    """The penalty over λ."""
    return L1_PER_COST * (usable_cost(cost) - 1)


def solve(rows: Regressions, cost: Tensor | None, degree: int) -> tuple[Tensor, Tensor]:
    """The columns of each row's sources and their weights, [R, `degree`]."""
    penalty = rows.penalties(cost)
    width = rows.sources.width
    signed = rows.options.signed
    if width - 1 <= degree + 2 * EXTRA_SOURCES:
        columns = (rows.target + torch.arange(1, width, device=penalty.device)) % width
    else:
        columns = select_forward(rows, penalty.clone(), degree + EXTRA_SOURCES)
    problem = rows.restricted_to(columns)
    b = minimise(problem, penalty.gather(1, columns), signed, ACTIVE_SET_ROUNDS + 1)
    if columns.shape[1] > degree:
        columns = columns.gather(1, b.abs().sort(stable=True, descending=True).indices[:, :degree])
        problem = rows.restricted_to(columns)
        b = minimise(problem, penalty.gather(1, columns), signed, ACTIVE_SET_ROUNDS - 1)
    return columns, b


def select_forward(rows: Regressions, penalty: Tensor, size: int) -> Tensor:
    """Forward selection: the column that lowers the objective most, given those before it.

    Each column has a residual covariance with what is still unexplained, and a residual variance
    beyond the chosen columns. `factors` are the rows of G's Cholesky factor for those.
    """
    residual_covariance = rows.c.clone()
    residual_variance = (1 + rows.ridge).expand_as(penalty).clone()
    factors = penalty.new_zeros(len(penalty), size, penalty.shape[1])
    chosen = []
    if rows.options.horizon:
        with_target = rows.column(rows.target)
        factors[:, 0] = with_target
        residual_covariance.addcmul_(with_target, rows.c.gather(1, rows.target), value=-1)
        residual_variance.addcmul_(with_target, with_target, value=-1)
    for k in range(1, size + 1):
        inverse_root = residual_variance.clamp_(min=rows.ridge).rsqrt()
        slope = residual_covariance.abs() if rows.options.signed else residual_covariance
        gain, j = (slope - penalty).mul_(inverse_root).max(1, keepdim=True)
        chosen.append(j)
        if k == size:
            break
        earlier = factors[:, :k].gather(2, j[:, None].expand(-1, k, 1)).mT
        factor = add_product(rows.column(j)[:, None], earlier, factors[:, :k], times=-1)[:, 0]
        factors[:, k] = factor.mul_(inverse_root.gather(1, j))
        step = gain.clamp(min=0)
        if rows.options.signed:
            step = step.copysign(residual_covariance.gather(1, j))
        residual_covariance.addcmul_(factor, step, value=-1)
        residual_variance.addcmul_(factor, factor, value=-1)
        penalty.scatter_(1, j, math.inf)
    return torch.cat(chosen, 1)


def minimise(problem: Quadratic, penalty: Tensor, signed: bool, rounds: int) -> Tensor:
    """An active-set method: solve on the sources in use, drop those whose sign is wrong, and add
    those whose slope passes their penalty."""
    b = torch.zeros_like(penalty)
    slope = problem.c
    sign = torch.ones_like(penalty)
    active = torch.zeros_like(penalty, dtype=torch.bool)
    for _ in range(rounds):
        if signed:
            sign = torch.where(active, sign, sign.copysign(slope))
        active = torch.where(active, sign * b > 0, sign * slope > penalty)
        b = solve_on(problem.A, problem.c - sign * penalty, active)
        slope = problem.c - product(problem.A, b[..., None])[..., 0]
    return torch.where((sign * b > 0) & b.isfinite(), b, 0)


def solve_on(A: Tensor, c: Tensor, active: Tensor) -> Tensor:
    """The b with Ab = c in the `active` entries, and 0 in the others."""
    identity = torch.eye(c.shape[1], dtype=c.dtype, device=c.device)
    system = torch.where(active[..., None] & active[:, None], A, identity)
    b: Tensor = torch.linalg.solve_ex(system, torch.where(active, c, 0)[..., None])[0][..., 0]
    return b
