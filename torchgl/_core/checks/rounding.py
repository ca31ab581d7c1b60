"""A warning about readings whose changes are too small for the numbers that hold them."""

import math

import torch
from torch import Tensor

from torchgl._core.precision import least_distance

STEPS = 32  # steps that are watched at a time
MIN_READINGS = 16  # readings that a node needs among them
COARSE = 32  # units in the last place. A smaller range puts several percent of noise into a node.


class RoundingWatch:
    """Keeps each node's range over a few steps."""

    def __init__(self) -> None:
        self.steps = 0
        self.low = self.high = self.readings = torch.empty(0, device="cpu")

    def watch(self, xs: Tensor, state: torch.dtype) -> tuple[Tensor, str] | None:
        """After enough of the samples `xs`: the nodes that lack digits, if any, and why."""
        x = xs[-8 * STEPS :].detach().cpu().double()
        low = x.nan_to_num(math.inf).amin(0)
        high = x.nan_to_num(-math.inf).amax(0)
        readings = (~x.isnan()).sum(0)
        if self.steps and low.shape == self.low.shape:
            low = low.minimum(self.low)
            high = high.maximum(self.high)
            readings += self.readings
        self.low = low
        self.high = high
        self.readings = readings
        self.steps += len(x)
        if self.steps < STEPS:
            return None
        self.steps = 0
        return self._judge(xs.dtype if xs.is_floating_point() else state, state)

    def _judge(self, given: torch.dtype, state: torch.dtype) -> tuple[Tensor, str] | None:
        span = self.high - self.low
        size = self.high.abs().maximum(self.low.abs())
        known = (self.readings >= MIN_READINGS) & (size > 0)
        moving = known & (span > 0)
        still = known & (span == 0)

        def coarse(dtype: torch.dtype) -> Tensor:
            return moving & (span < COARSE * torch.finfo(dtype).eps * 2 ** size.log2().floor())

        # A sensor may be stuck, but if most are, and could hide large changes, rounding did it.
        is_half = given.itemsize < 4
        still &= is_half | (size * torch.finfo(given).eps > 1)
        most_are_still = 2 * still.sum() >= known.sum()
        rounded = coarse(given) | (still & most_are_still)
        if rounded.any():
            mixed = '; under Lightning, use "bf16-mixed" or "16-mixed"' if is_half else ""
            return rounded.any(-1), (
                f"they come as {given}, which rounds away their changes beside their level. "
                f"Subtract the level before that cast, or give the layer more precise input{mixed}"
            )
        if coarse(state).any():
            return coarse(state).any(-1), (
                f"the layer is {state}, which rounds away their changes beside their level. "
                "Subtract the level, or call .double() on the layer"
            )
        tiny = moving & (span < COARSE * math.sqrt(least_distance(state)))
        if tiny.any():
            way = "" if state == torch.float64 else ", or call .double() on the layer"
            return tiny.any(-1), f"their squares are too small for {state}. Scale them up{way}"
        return None
