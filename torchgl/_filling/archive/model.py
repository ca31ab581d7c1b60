"""One Gaussian model of a whole standardised table, and the missing values that it finds likeliest.

The channels are put in an order. Each is regressed on its own last steps, on its neighbours a step
earlier, and on those of its neighbours that precede it in the order, at the same step:

    e(t) = x(t) - B₀ x(t) - B₁ x(t - 1) - Σₗ aₗ x(t - l) - c.

The order makes the residuals e independent. So the likeliest missing values minimise Σ w e² / σ²
over all channels and steps, where w = (ν + 1) / (ν + e² / σ²) discounts outliers, as Student's t
does. A missing value is in the equations of the steps after it too, which brings in the future.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgl._filling.archive import neighbours, solver, tables
from torchgl._filling.archive.equations import MIN_RIDGE, MIN_VARIANCE, Equations
from torchgl._filling.archive.neighbours import Neighbours

NEIGHBOURS = 24  # at the same step, and as many a step earlier
MIRRORED = 16  # steps that are put before the first, which needs an equation too
SEASON = 1000  # steps that have regressions of their own, since networks drift
DEGREES_OF_FREEDOM = 8.0  # ν
LOCAL_STEPS = 51  # over which the size of the residuals is followed
LOCAL_PRIOR = 15.0  # the readings that a wider estimate of that size counts for
DRAWS = 8  # from the posterior, for its variance


class Model:
    """Fitted on a table `z`, which it fills. The `ridge` on neighbours is in residual variances.

    Members of an average differ in their number. An odd one runs backwards in time, and from 2 on
    they take the channels in a random order, and not the best connected first.
    """

    _equations: Equations

    def __init__(self, z: Tensor, ridge: float, member: int) -> None:
        self._ridge = ridge
        self._is_reversed = member % 2 == 1
        near = neighbours.find(z)
        rank = _ranks(near, member)
        if self._is_reversed:
            z = z.flip(1)
        self._lead = min(MIRRORED, z.shape[1] - 1)
        z = torch.cat([z[:, 1 : self._lead + 1].flip(1), z], 1)

        self._read = ~z.isnan()
        self._places = (~self._read).flatten().nonzero()[:, 0]
        self._x = _first_guess(z, near)
        del z
        self._regressors = near.earlier(rank, NEIGHBOURS), near.strongest(NEIGHBOURS)

        # A large residual may be the first guess's fault, so the first round discounts none.
        self._improve(seasons=1, discounts=False)
        self._improve(seasons=max(round(self._x.shape[1] / SEASON), 1), discounts=True)

    def filled(self) -> Tensor:
        return self._as_given(self._x)

    def std(self) -> Tensor:
        """The posterior standard deviation, with residuals as large as those around each step."""
        precision = self._local_variance().reciprocal_()
        variance = _Gaps(self._equations, precision, self._places).variance()
        std = torch.zeros_like(self._x)
        std.view(-1).index_copy_(0, self._places, variance.sqrt())
        return self._as_given(std)

    def _improve(self, seasons: int, discounts: bool) -> None:
        """Fit the regressions to the table as it is filled, and fill it by them."""
        weights = self._weights(discounts).mul_(self._read)
        self._equations = Equations(self._x, weights, *self._regressors, self._ridge, seasons)
        del weights
        residuals = self._equations.residuals(self._x)
        precision = self._weights(discounts).div_(self._mean_square(residuals))
        change = _Gaps(self._equations, precision, self._places).minimiser(residuals)
        self._x.view(-1).index_add_(0, self._places, change)

    def _weights(self, discounts: bool) -> Tensor:
        """w, which is 1 unless it `discounts` outliers."""
        if not discounts:
            return torch.ones_like(self._x)
        residuals = self._equations.residuals(self._x)
        variance = self._mean_square(residuals)
        squares = residuals.square_().div_(variance)
        return squares.add_(DEGREES_OF_FREEDOM).reciprocal_().mul_(DEGREES_OF_FREEDOM + 1)

    def _mean_square(self, residuals: Tensor) -> Tensor:
        total = tables.by_rows(_sum_of_squares, residuals, self._read)
        return (total / tables.counts(self._read).clamp(min=1)).clamp(min=MIN_VARIANCE)

    def _local_variance(self) -> Tensor:
        """The variance of a channel's nearby residuals. In a gap, it follows the network's."""
        residuals = self._equations.residuals(self._x)
        variance = self._mean_square(residuals)
        squares = residuals.square_().mul_(self._read).div_(variance)

        def around(squares: Tensor, counts: Tensor, wider: Tensor | float) -> Tensor:
            total = tables.moving_sum(squares, LOCAL_STEPS) + LOCAL_PRIOR * wider
            return total / (tables.moving_sum(counts.to(total.dtype), LOCAL_STEPS) + LOCAL_PRIOR)

        network = around(squares.sum(0, keepdim=True), self._read.sum(0, keepdim=True), 1.0)
        local = tables.by_rows(lambda rows, read: around(rows, read, network), squares, self._read)
        return local.mul_(variance).clamp_(min=MIN_VARIANCE**2)

    def _as_given(self, x: Tensor) -> Tensor:
        x = x[:, self._lead :]
        return x.flip(1) if self._is_reversed else x


class _Gaps:
    """Σ precision e² as a function of the missing values, whose Hessian is Q = Aᵀ precision A."""

    def __init__(self, equations: Equations, precision: Tensor, places: Tensor) -> None:
        self.equations = equations
        self.precision = precision
        self.places = places
        self.diagonal = self._pulled(precision, power=2) + MIN_RIDGE

        # The preconditioner couples the steps of each gap, so that a long one converges as quickly
        # as a short one. It agrees with Q on single values, and on the shift of a long stretch.
        stiffness = self._at_gaps(equations.stiffness(precision))
        coupling = (self.diagonal - stiffness).clamp(min=0) * 0.4999
        follows = (places.diff() == 1) & (places[1:] % precision.shape[1] > 0)
        upper = -coupling[1:].minimum(coupling[:-1]) * follows
        self.preconditioner = solver.tridiagonal_solver(self.diagonal, pad(upper, (0, 1)))

    def minimiser(self, residuals: Tensor) -> Tensor:
        """The change of the missing values that minimises the sum. It overwrites the residuals."""
        return self._solve(-self._pulled(residuals.mul_(self.precision)))

    def variance(self) -> Tensor:
        """The diagonal of Q⁻¹. A value's variance given the others is exact. The rest is drawn."""
        drawn = torch.zeros_like(self.diagonal)
        for seed in range(DRAWS):
            signs = tables.uniform(self.precision.shape, seed, self.precision.device).sub_(0.5)
            b = self._pulled(self.precision.sqrt().mul_(signs.sign_()))
            del signs
            drawn += (self._solve(b) - b / self.diagonal).square()
        return 1 / self.diagonal + drawn / DRAWS

    def _solve(self, b: Tensor) -> Tensor:
        table = torch.zeros_like(self.precision)

        def times(values: Tensor) -> Tensor:
            table.view(-1).index_copy_(0, self.places, values)
            return self._at_gaps(self.equations.hessian_times(table, self.precision))

        return solver.conjugate_gradients(times, self.preconditioner, b)

    def _pulled(self, e: Tensor, power: int = 1) -> Tensor:
        """Aᵀ e at the missing values."""
        return self._at_gaps(self.equations.transposed_times(e, power))

    def _at_gaps(self, table: Tensor) -> Tensor:
        return table.view(-1).index_select(0, self.places)


def _sum_of_squares(residuals: Tensor, read: Tensor) -> Tensor:
    return residuals.square().mul_(read).sum(1, keepdim=True)


def _ranks(near: Neighbours, member: int) -> Tensor:
    keys = -near.strongest(NEIGHBOURS).correlation.abs().sum(1)
    if member >= 2:
        keys = tables.uniform(keys.shape, member, keys.device)
    return keys.argsort(stable=True).argsort()


def _first_guess(z: Tensor, near: Neighbours) -> Tensor:
    """Follow the mean of the neighbours that were read, and interpolate what that leaves.

    Plain interpolation would put long straight stretches among the regressors, and spoil the fit.
    """

    def followed(z: Tensor, guide: Tensor) -> Tensor:
        part = neighbours.followed_part(z, guide)
        return tables.interpolated(z - part) + part

    return tables.by_rows(followed, z, neighbours.guide(z, near))
