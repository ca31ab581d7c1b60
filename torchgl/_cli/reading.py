"""The series that a command works on, and notes on what would mislead it."""

import argparse
from contextlib import suppress
from dataclasses import replace

import pandas as pd
import torch

from torchgl import synthetic
from torchgl._analysis import symptoms
from torchgl._cli import parser, timeline
from torchgl._core.periods import find_period
from torchgl._core.warning import warn
from torchgl._files.times import spelled_alike
from torchgl._predictive.layer import DEFAULT_SPAN
from torchgl.data import Series, read_series


def read(args: argparse.Namespace, simulated_gaps: bool = False) -> Series:
    """The whole series. With no file it is a simulation, which may have outages."""
    if not args.file:
        generator = torch.Generator().manual_seed(0)
        values, _ = synthetic.moving_sensors(30, 2000, change=1, generator=generator)
        if simulated_gaps:
            is_down = torch.rand(100, 30, generator=generator) < 0.05
            values[is_down.repeat_interleave(20, 0)] = torch.nan
        series = Series(values, [f"sensor {k}" for k in range(30)], None)
    else:
        series = read_series(args.file, **parser.reader_options(args), dtype=torch.float64)
    print(summary(series, simulated=not args.file))
    if len(series.names) < 2:
        raise ValueError(
            "expected at least 2 nodes; for a table in long form, pass node= and value="
        )
    return series


def summary(series: Series, simulated: bool) -> str:
    steps, n, *features = series.values.shape
    times = series.times
    text = f"Read {steps:,} steps of {n:,} nodes"
    if features:
        text += f" with {features[0]} readings each"
    if times is not None and steps:
        first, *_, last = spelled_alike(times[[0, min(1, steps - 1), -1]])
        text += f", from {first} to {last}"
    text += f", {series.values.isnan().sum() / max(series.values.numel(), 1):.1%} missing"
    return f"{text}, from a simulation, as no file was given." if simulated else f"{text}."


def first_share(series: Series, share: float) -> Series:
    """The part that `--share` leaves."""
    steps = len(series.values)
    times = series.times
    if (used := steps_in(share, steps)) == steps:
        return series
    if not used:
        raise ValueError(f"expected --share to leave a step, got {share}")
    print(f"Using the first {used:,} steps.")
    return replace(
        series, values=series.values[:used], times=None if times is None else times[:used]
    )


def times_at(series: Series, steps: list[int]) -> pd.Index:
    """The times of these steps, or with no times their numbers."""
    return pd.Index(steps) if series.times is None else series.times[steps]


def steps_in(share: float, steps: int) -> int:
    return int(share * steps + 1e-9)


def with_skipped_steps(
    series: Series, step: float | None = None, since: float | None = None
) -> Series:
    """For `--period`, which counts steps."""
    even = timeline.evenly(series, step, since)
    if (added := len(even.values) - len(series.values)) > 0:
        warn(
            f"put in {added:,} steps that the file's times skip, as missing. --period counts them, "
            "so a week of working days has 7 steps; with --time False it counts rows"
        )
    return even


def cycle_of(series: Series) -> int | None:
    """The length to give `--period`, if the series repeats."""
    with suppress(ValueError):
        series = timeline.evenly(series)
    values = series.values.numpy()
    if symptoms.outages(values):
        values = series.values.where(series.values != 0, torch.nan).numpy()
    return find_period(values)


def note_outages(series: Series) -> None:
    if share := symptoms.outages(series.values.numpy()):
        warn(
            f"{share:.1%} of the readings are 0, with no small readings near them. If those are "
            "outages, they hide the true edges; --missing 0 treats them as missing"
        )


def note_drift(series: Series, resumed: bool) -> None:
    if symptoms.drifts(series.values.numpy()):
        where = ", with a new --state," if resumed else ""
        warn(
            "the series drift, and any two that drift look related. "
            f"--detrend {DEFAULT_SPAN}{where} learns from the moves around each node's level"
        )


def note_cycle(length: int | None) -> None:
    if length:
        warn(
            f"the series repeat every {length} steps, and any two that share a cycle look related. "
            f"--period {length} removes that cycle before the graph is learned"
        )


def check_nodes(n: int, most: int, task: str) -> None:
    if n > most:
        raise ValueError(
            f"expected at most {most:,} nodes to {task}, got {n:,}; keep fewer with columns=, "
            "or if rows are nodes, pass transpose=True"
        )
