"""The variants of the model, and their average as hidden readings choose it."""

from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from torchgl._filling import units
from torchgl._filling.archive import cycles, tables
from torchgl._filling.archive.model import Model
from torchgl._filling.uncertainty import Z_90

MEMBERS = 4  # of the average
OTHER_RIDGES = (40.0, 1000.0)  # which are tried on the best variant
SHORT = 3000  # steps, beyond which the ridge hardly matters
COVERAGE = 0.9
MIN_HIDDEN = 20  # readings, for their errors to set the width of the intervals
MIN_HIDDEN_A_CHANNEL = 5  # and for a channel to be judged on its own
CLEAR_LOSS = 3.0  # times interpolation's error, at which that channel is interpolated
SATURATED = 0.01  # of a channel's readings: an extreme that is reached so often is a limit
MIN_GAIN = 0.01  # over interpolation, for which a model is worth its risk


class Variant(NamedTuple):
    roots: bool  # whether channels with no negative reading are taken as their square roots
    period: int  # of the cycle that is taken out, or 0
    ridge: float = 200.0


class Ensemble:
    """Chooses its members on the readings `hidden` of a table `x`, whose channels all vary.

    Each variant helps some series by a tenth or more, and harms others as much. Interpolation
    competes too, as nothing beats it on random walks.
    """

    def __init__(self, x: Tensor, hidden: Tensor, period: int, with_std: bool, bar: tqdm) -> None:
        self.x = x
        self.bar = bar
        self.scale = tables.mean_and_deviation(x)[1]
        low, _ = tables.extremes(x)
        self.is_nonnegative = low >= 0
        with_roots = [False, True] if self.is_nonnegative.any() else [False]
        variants = [Variant(roots, cycle) for roots in with_roots for cycle in sorted({0, period})]
        ridges = OTHER_RIDGES if x.shape[1] < SHORT else ()
        bar.total = len(variants) + len(ridges) + MEMBERS + 2 * with_std

        rest = x.masked_fill(hidden, torch.nan)
        self.truth = x[hidden]
        self.unit = self.scale.expand_as(x)[hidden]
        # Each variant's estimates of the hidden readings. None stands for interpolation.
        self.trials: dict[Variant | None, Tensor] = {None: tables.interpolated(rest)[hidden]}
        for number, variant in enumerate(variants):
            self.trials[variant] = self._run(rest, variant, number % 2)[0][hidden]
        best = self._best()
        for ridge in ridges:
            variant = best._replace(ridge=ridge)
            self.trials[variant] = self._run(rest, variant, variants.index(best) % 2)[0][hidden]
        self.best = self._best()
        self.members = self._chosen()
        self.trial = self._mean_trial(self.members)
        self.is_misfit = self._misfits(hidden)
        self.trial_std = None
        if with_std:
            self.trial_std = self._run(rest, self.best, 0, with_std=True)[1][hidden]

    def filled(self) -> Tensor:
        total = torch.zeros_like(self.x)
        for number, variant in enumerate(self.members):
            if variant is None:
                total += tables.interpolated(self.x)
                self.bar.update()
            else:
                total += self._run(self.x, variant, number)[0]
        total /= MEMBERS
        if self.is_misfit.any():
            total[self.is_misfit] = tables.interpolated(self.x[self.is_misfit])
        return total

    def std(self) -> Tensor:
        """The best variant's standard deviations, scaled to hold 90% of the hidden readings."""
        assert self.trial_std is not None
        std = self._run(self.x, self.best, 0, with_std=True)[1]
        ratios = ((self.trial - self.truth).abs() / self.trial_std).nan_to_num_()
        if len(ratios) < MIN_HIDDEN:
            return std
        return std * ratios.sort().values[int(COVERAGE * len(ratios))] / Z_90

    def _best(self) -> Variant:
        variants = [variant for variant in self.trials if variant is not None]
        return min(variants, key=lambda variant: self._error([variant]))

    def _chosen(self) -> list[Variant | None]:
        """Add members one at a time, each the one that lowers the error of the average most."""
        members: list[Variant | None] = []
        for _ in range(MEMBERS):
            members.append(min(self.trials, key=lambda new: self._error([*members, new])))
        if self._error(members) < (1 - MIN_GAIN) * self._error([None]):
            return members
        return [None] * MEMBERS

    def _misfits(self, hidden: Tensor) -> Tensor:
        """The channels at which interpolation was far better, as it can be on a smooth trend."""
        model_errors = (self.trial - self.truth).abs()
        interpolation_errors = (self.trials[None] - self.truth).abs()
        excess = torch.zeros_like(self.x)
        excess[hidden] = model_errors - CLEAR_LOSS * interpolation_errors
        return (excess.sum(1) > 0) & (tables.counts(hidden)[:, 0] >= MIN_HIDDEN_A_CHANNEL)

    def _mean_trial(self, members: list[Variant | None]) -> Tensor:
        return torch.stack([self.trials[member] for member in members]).mean(0)

    def _error(self, members: list[Variant | None]) -> float:
        return float(((self._mean_trial(members) - self.truth).abs() / self.unit).sum())

    def _run(
        self, x: Tensor, variant: Variant, member: int, with_std: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The filled table, and its standard deviations or else nothing."""
        is_root = self.is_nonnegative & variant.roots
        z = torch.where(is_root, x.sqrt(), x)
        offset, deviation = tables.mean_and_deviation(z)
        z.sub_(offset).div_(deviation)
        if variant.period:
            usual = cycles.usual_cycle(z, variant.period)
            z -= usual
            offset = usual.mul_(deviation).add_(offset)
            mean, rest = tables.mean_and_deviation(z)
            z.sub_(mean).div_(rest)
            offset += mean * deviation
            deviation = rest * deviation
        model = Model(z, variant.ridge, member)
        del z

        filled = (model.filled() * deviation).add_(offset)
        std = filled.new_empty(0)
        if with_std:
            std = model.std() * deviation
            # The width of (root ± 1.645 std)², for a root that cannot be negative.
            std = torch.where(is_root, std * (2 * filled).maximum(Z_90 * std), std)
        del model, offset
        filled = torch.where(is_root, filled.clamp(min=0).square_(), filled)
        self.bar.update()
        return filled.clamp_(*range_of_estimates(x)), std


def range_of_estimates(x: Tensor) -> tuple[Tensor, Tensor]:
    """A little wider than that of the readings, but not past a limit, such as 100% humidity."""
    low, high = tables.extremes(x)
    least, most = units.widened(low, high, units.MARGIN)
    often = (SATURATED * tables.counts(~x.isnan())).clamp(min=2)
    least = torch.where(tables.counts(x == low) > often, low, least)
    most = torch.where(tables.counts(x == high) > often, high, most)
    return least, most
