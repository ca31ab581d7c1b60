"""A warning about nodes that are read too seldom for their sources to be found."""

import torch
from torch import Tensor

from torchgl._core.diagnosis import Diagnosis

SELDOM = 4  # steps from one reading to the next, on average, from which many sources are lost
LEAST_READINGS, LEAST_STEPS = 4, 128  # before anything is said
MAX_WATCHED = 2048  # steps in a row


class Rarity:
    """Counts readings over a run of steps, for as long as a node may be a rare one."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self.steps = 0
        self.readings: Tensor | int = 0
        self.in_a_row: Tensor | int = 0
        self.last: Tensor | None = None

    def watch(self, xs: Tensor, known: Tensor, diagnosis: Diagnosis) -> None:
        """Warn, or ask for the next samples. `known`, [(B,) N], are the nodes ever read."""
        read = ~xs[-MAX_WATCHED:].detach().isnan().any(-1).cpu()
        before = torch.cat([(~read[0] if self.last is None else self.last)[None], read[:-1]])
        readings, in_a_row = self.readings + read.sum(0), self.in_a_row + (read & before).sum(0)
        self.steps, self.last = self.steps + len(read), read[-1]
        self.readings, self.in_a_row = readings, in_a_row

        scattered = (3 * in_a_row <= readings) & (readings < self.steps)
        counted = (readings >= LEAST_READINGS) & (self.steps >= LEAST_STEPS)
        rare = scattered & counted & (SELDOM * (readings - 1) < self.steps)
        undecided = scattered & ~counted & known.cpu()
        if rare.any():
            interval = self.steps / float(readings[rare].float().mean())
            diagnosis.say(
                "rare",
                f"few sources can be found for {diagnosis.named(rare)}, read about every "
                f"{interval:.0f} steps: the layer learns from one step to the next, and fills a "
                "gap with the last reading. Resample all nodes to that interval, or use "
                "find_links, which takes only real readings",
            )
        elif undecided.any() and self.steps < MAX_WATCHED:
            return diagnosis.keep_watching()
        self.restart()
