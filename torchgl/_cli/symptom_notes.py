"""The notes that name a symptom of a series, and the flag that deals with it."""

import torch

from torchgl._cli import symptoms, timeline
from torchgl._core.checks.warning import warn
from torchgl._core.periods import find_period
from torchgl._predictive.layer import DEFAULT_SPAN
from torchgl.data import Series


def cycle_of(series: Series) -> int | None:
    """The length to give `--period`, if the series repeats."""
    values = timeline.evenly_if_possible(series).values
    if symptoms.outages(values.numpy()):
        values = values.masked_fill(values == 0, torch.nan)
    return find_period(values.numpy())


def note_cycle(length: int | None) -> None:
    if length:
        warn(
            f"the series repeat every {length} steps, and any two that share a cycle look related. "
            f"--period {length} removes that cycle before the graph is learned"
        )


def note_outages(series: Series) -> None:
    share = symptoms.outages(series.values.numpy())
    if share:
        warn(
            f"{share:.1%} of the readings are 0, with no small readings near them. If those are "
            "outages, they hide the true edges; --missing 0 treats them as missing"
        )


def note_drift(series: Series, resumed: bool) -> None:
    if symptoms.drifts(series.values.numpy()):
        condition = ", with a new --state," if resumed else ""
        warn(
            "the series drift, and any two that drift look related. "
            f"--detrend {DEFAULT_SPAN}{condition} learns from the moves around each node's level"
        )
