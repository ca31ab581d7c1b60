"""The series that a command works on."""

import argparse
from dataclasses import replace

import pandas as pd
import torch

from torchgl import synthetic
from torchgl._cli import timeline
from torchgl._cli.reader_flags import reader_options
from torchgl._core.checks.warning import warn
from torchgl._files.times import spelled_alike
from torchgl.data import Series, read_series


def read(args: argparse.Namespace, simulated_gaps: bool = False) -> Series:
    """The whole series. With no file it is a simulation, which may have outages."""
    if args.file:
        series = read_series(args.file, **reader_options(args), dtype=torch.float64)
    else:
        series = _simulation(simulated_gaps)
    print(summary(series, simulated=not args.file))
    if len(series.names) < 2:
        raise ValueError(
            "expected at least 2 nodes; for a table in long form, pass node= and value="
        )
    return series


def _simulation(with_gaps: bool) -> Series:
    generator = torch.Generator().manual_seed(0)
    values, _ = synthetic.moving_sensors(30, 2000, change=1, generator=generator)
    if with_gaps:
        is_down = torch.rand(100, 30, generator=generator) < 0.05
        values[is_down.repeat_interleave(20, 0)] = torch.nan
    return Series(values, [f"sensor {k}" for k in range(30)], None)


def summary(series: Series, simulated: bool) -> str:
    steps, n, *features = series.values.shape
    text = f"Read {steps:,} steps of {n:,} nodes"
    if features:
        text += f" with {features[0]} readings each"
    if series.times is not None and steps:
        # The second step tells whether the times need a clock.
        first, _, last = spelled_alike(series.times[[0, min(1, steps - 1), -1]])
        text += f", from {first} to {last}"
    missing_share = series.values.isnan().sum() / max(series.values.numel(), 1)
    text += f", {missing_share:.1%} missing"
    if simulated:
        text += ", from a simulation, as no file was given"
    return f"{text}."


def first_share(series: Series, share: float) -> Series:
    """The part that `--share` leaves."""
    steps = steps_in(share, len(series.values))
    if steps == len(series.values):
        return series
    if not steps:
        raise ValueError(f"expected --share to leave a step, got {share}")
    print(f"Using the first {steps:,} steps.")
    times = None if series.times is None else series.times[:steps]
    return replace(series, values=series.values[:steps], times=times)


def steps_in(share: float, steps: int) -> int:
    return int(share * steps + 1e-9)


def times_at(series: Series, steps: list[int]) -> pd.Index:
    """The times of these steps, or with no times their numbers."""
    return pd.Index(steps) if series.times is None else series.times[steps]


def with_skipped_steps(
    series: Series, step: float | None = None, since: float | None = None
) -> Series:
    """The series for `--period`, which counts steps."""
    even = timeline.evenly(series, step, since)
    added = len(even.values) - len(series.values)
    if added > 0:
        warn(
            f"put in {added:,} steps that the file's times skip, as missing. --period counts them, "
            "so a week of working days has 7 steps; with --time False it counts rows"
        )
    return even


def check_nodes(n: int, most: int, task: str) -> None:
    if n > most:
        raise ValueError(
            f"expected at most {most:,} nodes to {task}, got {n:,}; keep fewer with columns=, "
            "or if rows are nodes, pass transpose=True"
        )
