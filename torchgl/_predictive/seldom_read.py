"""A warning about nodes that are read too seldom for their sources to be found."""

import torch
from torch import Tensor

from torchgl._core.checks.diagnosis import Diagnosis

SELDOM = 4  # steps from one reading to the next, on average, from which many sources are lost
# No warning comes before this many readings and steps.
MIN_READINGS = 4
MIN_STEPS = 128
MAX_WATCHED = 2048  # steps in a row
MIN_FREQUENT = 16  # readings, at most steps of a run, that clear a node for good
MAX_SILENCE = 8  # mean intervals, which random times keep within and an outage does not


class SeldomRead:
    """Counts readings over a run of steps, for as long as a node may be a rare one.

    An outage is told from a slow sensor in two ways: one silence takes up much of the run, or the
    node was read at most steps of an earlier run.
    """

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        """Forget every run, as the layer has been reset."""
        self.was_frequent: Tensor | bool = False
        self._start_run()

    def _start_run(self) -> None:
        self.steps = 0
        self.readings: Tensor | int = 0
        self.in_a_row: Tensor | int = 0  # readings that came right after another
        self.silence: Tensor | int = 1  # steps since the last reading
        self.longest_silence: Tensor | int = 0

    def watch(self, xs: Tensor, known: Tensor, diagnosis: Diagnosis) -> None:
        """Warn, or ask for the next samples. `known`, [(B,) N], are the nodes ever read."""
        read = ~xs[-MAX_WATCHED:].detach().cpu().isnan().all(-1)
        readings, in_a_row, longest_silence = self._count(read)
        scattered = (3 * in_a_row <= readings) & (readings < self.steps)
        frequent = ~scattered & (readings >= MIN_FREQUENT) & (2 * readings > self.steps)
        self.was_frequent = frequent | self.was_frequent
        suspect = scattered & ~self.was_frequent
        counted = (readings >= MIN_READINGS) & (self.steps >= MIN_STEPS)
        seldom = SELDOM * (readings - 1) < self.steps
        evenly = longest_silence <= self.steps * (MAX_SILENCE / readings).clamp(max=0.5)
        rare = suspect & counted & seldom & evenly
        undecided = suspect & ~counted & known.cpu()
        if rare.any():
            interval = self.steps / float(readings[rare].float().mean())
            diagnosis.warn_once(
                "rare",
                f"few sources can be found for {diagnosis.named(rare)}, read about every "
                f"{interval:.0f} steps: the layer learns from one step to the next, and fills a "
                "gap with the last reading. Resample all nodes to that interval, or use "
                "find_links, which takes only real readings",
            )
        elif undecided.any() and self.steps < MAX_WATCHED:
            diagnosis.keep_watching()
            return
        self._start_run()

    def _count(self, read: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Add these steps to the run. Give its readings, those in a row and its longest silence."""
        step = torch.arange(1, len(read) + 1, device="cpu").view(-1, *[1] * (read.dim() - 1))
        start = torch.zeros_like(read[:1], dtype=torch.int64) + self.silence
        silence = step - torch.where(read, step, -start).cummax(0).values
        after_reading = torch.cat([start, silence[:-1]]) == 0
        self.steps += len(read)
        self.silence = silence[-1]
        self.readings = self.readings + read.sum(0)
        self.in_a_row = self.in_a_row + (read & after_reading).sum(0)
        self.longest_silence = silence.amax(0).clamp(min=self.longest_silence)
        return self.readings, self.in_a_row, self.longest_silence
