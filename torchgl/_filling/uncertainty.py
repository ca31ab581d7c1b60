"""The standard deviation of a stream's estimates, from the errors that each refit measures."""

import math

import torch
from torch import Tensor

from torchgl._core import quantiles
from torchgl._filling.estimate import Estimate
from torchgl._filling.state import LAGS, State
from torchgl._filling.units import MIN_READINGS

Z_90 = 1.645  # standard deviations each way, which hold 90% of a Gaussian
# The 90% quantile of absolute errors is 2.1 times their mean if they are Gaussian, and 2.3 times if
# they are Laplacian.
STD_PER_MEAN_ERROR = 2.25 / Z_90


def std(state: State, new: Estimate, shape: torch.Size) -> Tensor:
    """The standard deviations of the steps of an estimate, as [T, N, F]."""
    age = new.age.clamp(min=1).to(new.filled.dtype)
    with_neighbours = _at_age(state.misses, age)
    alone = _at_age(state.moves, age).maximum(with_neighbours)
    is_missing = (new.age != 0).view(shape).to(age.dtype)
    others_missing = (is_missing.sum(1, keepdim=True) - is_missing) / (shape[1] - 1)
    error = with_neighbours.lerp(alone, others_missing.flatten(1).square())

    deviation = state.variance.sqrt()
    measured = (STD_PER_MEAN_ERROR * error * deviation).minimum(state.most - state.least)
    result = measured.where(state.moves[-1] > 0, math.sqrt(2) * deviation)
    has_units = (state.seen >= MIN_READINGS).view(shape[1:])
    return result.view(shape).where(has_units, _blind(new, shape))


def _at_age(errors: Tensor, age: Tensor) -> Tensor:
    """The error at this age, from those at the LAGS. It grows as a random walk's does."""
    errors = errors.cummax(0).values
    result = errors[0].expand_as(age)
    for k in range(1, len(LAGS)):
        start = math.sqrt(LAGS[k - 1])
        progress = (age.sqrt() - start) / (math.sqrt(LAGS[k]) - start)
        progress = progress.clamp(0, math.inf if k == len(LAGS) - 1 else 1)
        result = result + progress * (errors[k] - errors[k - 1])
    return result


def _blind(new: Estimate, shape: torch.Size) -> Tensor:
    """For a channel with too few readings: how far apart the nodes are, or its size, or 1."""
    filled = new.filled.view(shape)
    apart = (filled - quantiles.median(filled, 1)).abs().mean(1, keepdim=True)
    size = filled.abs().where(filled != 0, 1)
    return (2 * STD_PER_MEAN_ERROR * apart).where(apart > 0, size)
