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

from torchgl._core.products import product
from torchgl._filling.archive import neighbours, solver, tables
from torchgl._filling.archive.neighbours import Neighbours, SparseMatrix

OWN_LAGS = 4
NEIGHBOURS = 24  # at the same step, and as many a step earlier
GUIDES = 12  # neighbours for the first guess
MIRRORED = 16  # steps that are put before the first, which needs an equation too
DEGREES_OF_FREEDOM = 8.0  # ν
RIDGE = 200.0  # on the neighbours, in residual variances
RIDGE_PASSES = 3  # which settle the ridge and the variance that it leaves
MIN_RIDGE = 1e-6  # of a regressor's own moment, which keeps the solve within float32
MIN_VARIANCE = 1e-6
FIRST_VARIANCE = 0.1
LOCAL_STEPS = 51  # over which the size of the residuals is followed
LOCAL_PRIOR = 15.0  # the readings that a wider estimate of that size counts for
DRAWS = 8  # from the posterior, for its variance


class Model:
    """Fitted on a table `z`, which it fills.

    Members of an average differ in their number. An odd one runs backwards in time, and from 2 on
    they take the channels in a random order, and not the best connected first.
    """

    _equations: "_Equations"

    def __init__(self, z: Tensor, member: int) -> None:
        self._is_reversed = member % 2 == 1
        near = neighbours.find(z)
        rank = _ranks(near, member)
        z = z.flip(1) if self._is_reversed else z
        self._lead = min(MIRRORED, z.shape[1] - 1)
        z = torch.cat([z[:, 1 : self._lead + 1].flip(1), z], 1)

        self._read = ~z.isnan()
        self._places = (~self._read).flatten().nonzero()[:, 0]
        self._x = _first_guess(z, near.strongest(GUIDES))
        del z
        regressors = near.earlier(rank, NEIGHBOURS), near.strongest(NEIGHBOURS)

        # A large residual may be the first guess's fault, so the first round discounts none.
        self._improve(regressors, discounts=False)
        self._improve(regressors, discounts=True)

    def filled(self) -> Tensor:
        return self._as_given(self._x)

    def std(self) -> Tensor:
        """The posterior standard deviation, with residuals as large as those around each step."""
        precision = self._local_variance().reciprocal_()
        variance = _Gaps(self._equations, precision, self._places).variance()
        std = torch.zeros_like(self._x)
        std.view(-1).index_copy_(0, self._places, variance.sqrt())
        return self._as_given(std)

    def _improve(self, regressors: tuple[Neighbours, Neighbours], discounts: bool) -> None:
        """Fit the regressions to the table as it is filled, and fill it by them."""
        self._equations = _fit(self._x, self._weights(discounts).mul_(self._read), *regressors)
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
        total = residuals.square().mul_(self._read).sum(1, keepdim=True)
        return (total / self._read.sum(1, keepdim=True).clamp(min=1)).clamp(min=MIN_VARIANCE)

    def _local_variance(self) -> Tensor:
        """The channel's own nearby. Where it has no readings, it follows the whole network's."""
        residuals = self._equations.residuals(self._x)
        variance = self._mean_square(residuals)
        squares = residuals.square_().mul_(self._read).div_(variance)

        def around(squares: Tensor, counts: Tensor, wider: Tensor | float) -> Tensor:
            total = tables.moving_sum(squares, LOCAL_STEPS) + LOCAL_PRIOR * wider
            return total / (tables.moving_sum(counts.to(total.dtype), LOCAL_STEPS) + LOCAL_PRIOR)

        network = around(squares.sum(0, keepdim=True), self._read.sum(0, keepdim=True), 1.0)
        own = tables.by_rows(lambda own, read: around(own, read, network), squares, self._read)
        return own.mul_(variance).clamp_(min=MIN_VARIANCE**2)

    def _as_given(self, x: Tensor) -> Tensor:
        x = x[:, self._lead :]
        return x.flip(1) if self._is_reversed else x


class _Equations:
    """The residuals as an affine function of the table: e = A x - c."""

    def __init__(self, own: Tensor, now: SparseMatrix, before: SparseMatrix, c: Tensor) -> None:
        self.own = own  # aₗ, [C, OWN_LAGS]
        self.now = now  # B₀
        self.before = before  # B₁
        self.c = c

    def residuals(self, x: Tensor) -> Tensor:
        e = self.times(x).sub_(self.c)
        e[:, :OWN_LAGS] = 0
        return e

    def times(self, x: Tensor) -> Tensor:
        """A x. The first steps have no equation, so they must get no weight."""
        e = self.now.times(x)
        e[:, 1:] += self.before.times(x)[:, :-1]
        for lag in range(1, OWN_LAGS + 1):
            e[:, lag:].addcmul_(x[:, :-lag], self.own[:, lag - 1, None])
        return torch.sub(x, e, out=e)

    def transposed_times(self, e: Tensor, power: int = 1) -> Tensor:
        """Aᵀ e, with each entry of A raised to the `power`."""
        x = self.now.transposed_times(e, power)
        x[:, :-1] += self.before.transposed_times(e, power)[:, 1:]
        for lag in range(1, OWN_LAGS + 1):
            x[:, :-lag].addcmul_(e[:, lag:], self.own[:, lag - 1, None] ** power)
        return torch.add(e, x, alpha=(-1) ** power, out=x)

    def stiffness(self, precision: Tensor) -> Tensor:
        """What it costs a step to shift a long stretch of each channel, [C, T]."""
        identity = torch.arange(len(self.own), device=self.own.device)[:, None]
        index = torch.cat([identity, self.now.ids, self.before.ids], 1)
        values = torch.cat(
            [self.own.sum(1, keepdim=True) - 1, self.now.values, self.before.values], 1
        )
        same = index[:, :, None] == index[:, None]
        # A channel may stand in a row twice. Its entries add up before they are squared.
        merged = (same * values[:, None]).sum(2) / same.sum(2).sqrt()
        return SparseMatrix(index, merged).transposed_times(precision, power=2)


class _Gaps:
    """Σ precision e² as a function of the missing values, whose Hessian is Q = Aᵀ precision A."""

    def __init__(self, equations: _Equations, precision: Tensor, places: Tensor) -> None:
        precision[:, :OWN_LAGS] = 0
        self.equations = equations
        self.precision = precision
        self.places = places
        self.diagonal = self._pulled(precision, power=2) + MIN_RIDGE

        # The preconditioner couples the steps of each gap, so that a long one converges as quickly
        # as a short one. It agrees with Q on single values, and on the shift of a long stretch.
        stiffness = equations.stiffness(precision).take(places)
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
            b = self._pulled(signs.sign_().mul_(self.precision.sqrt()))
            del signs
            drawn += (self._solve(b) - b / self.diagonal).square()
        return 1 / self.diagonal + drawn / DRAWS

    def _solve(self, b: Tensor) -> Tensor:
        table = torch.zeros_like(self.precision)

        def times(values: Tensor) -> Tensor:
            table.view(-1).index_copy_(0, self.places, values)
            return self._pulled(self.equations.times(table).mul_(self.precision))

        return solver.conjugate_gradients(times, self.preconditioner, b)

    def _pulled(self, e: Tensor, power: int = 1) -> Tensor:
        return self.equations.transposed_times(e, power).view(-1).index_select(0, self.places)


def _ranks(near: Neighbours, member: int) -> Tensor:
    keys = -near.strongest(NEIGHBOURS).correlation.abs().sum(1)
    if member >= 2:
        keys = tables.uniform(keys.shape, member, keys.device)
    return keys.argsort(stable=True).argsort()


def _first_guess(z: Tensor, guides: Neighbours) -> Tensor:
    """Follow the mean of the neighbours that were read, and interpolate what that leaves.

    Plain interpolation would put long straight stretches among the regressors, and spoil the fit.
    """
    weights = guides.correlation**4
    total = SparseMatrix(guides.ids, weights * guides.correlation.sign()).times(z.nan_to_num())
    count = SparseMatrix(guides.ids, weights).times((~z.isnan()).to(z.dtype))
    guide = tables.interpolated(total.div_(count).masked_fill_(count < 1e-12, torch.nan))
    del total, count

    def followed(z: Tensor, guide: Tensor) -> Tensor:
        changes = z.diff()
        guide_changes = guide.diff() * ~changes.isnan()
        slope = (changes * guide_changes).nansum(1) / guide_changes.square().sum(1)
        part = slope.nan_to_num(0, 0, 0).clamp(0, 2)[:, None] * guide
        return tables.interpolated(z - part) + part

    return tables.by_rows(followed, z, guide)


def _fit(x: Tensor, weights: Tensor, now: Neighbours, before: Neighbours) -> _Equations:
    """Each channel's weighted ridge regression."""
    counts = [OWN_LAGS, now.ids.shape[1], before.ids.shape[1], 1]
    steps = x.shape[1]

    def lagged(rows: Tensor, lag: int) -> Tensor:
        return rows[..., OWN_LAGS - lag : steps - lag]

    moments = []
    for part in tables.chunks(x, steps * sum(counts)):
        own = x[part, None]
        columns = [
            *(lagged(own, lag) for lag in range(1, OWN_LAGS + 1)),
            lagged(x, 0)[now.ids[part]],
            lagged(x, 1)[before.ids[part]],
            torch.ones_like(lagged(own, 0)),
            lagged(own, 0),
        ]
        samples = torch.cat(columns, 1).mul_(lagged(weights[part, None], 0).sqrt())
        moments.append(product(samples, samples.mT))

    # A place with no neighbour holds any channel, even the target itself.
    is_neighbour = torch.cat([now.correlation, before.correlation], 1) != 0
    used = pad(is_neighbour.to(x.dtype), (OWN_LAGS, 2), value=1)
    ridge = pad(torch.full_like(is_neighbour, RIDGE, dtype=x.dtype), (OWN_LAGS, 1), value=1)
    coefficients = _ridge_regression(torch.cat(moments) * used[:, None] * used[..., None], ridge)
    own, b_now, b_before, c = coefficients.split_with_sizes(counts, 1)
    return _Equations(own, SparseMatrix(now.ids, b_now), SparseMatrix(before.ids, b_before), c)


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
