"""`torchgl fill`."""

import argparse
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
import torch
from torch import Tensor

from torchgl import fill_gaps
from torchgl._cli import fill_trial, messages, outputs, reading, symptom_notes
from torchgl._core.checks.warning import warn
from torchgl._filling import faults
from torchgl._filling.archive import tables
from torchgl._filling.bounds import Limits, checked_bounds
from torchgl.data import Series

FILLED = "filled.csv"
STD = "std.csv"
PICTURE = "filled.png"
DIGITS = 4  # of an estimate that are written, below its node's standard deviation


def run(args: argparse.Namespace) -> None:
    outputs.protect(args.file, [args.out / name for name in (FILLED, STD, PICTURE)], "--out")
    if args.file and args.file.is_dir() and outputs.is_same(args.file, args.out):
        raise ValueError("the results would pass for sensors in that folder; choose another --out")
    series = reading.read(args, simulated_gaps=True)
    features = _feature_names(series)
    series = replace(series, values=series.values.view(*series.values.shape[:2], len(features)))
    symptom_notes.note_outages(series)
    args.out.mkdir(parents=True, exist_ok=True)

    fill = partial(_fill, args)
    filled, std = fill(series)
    print(_filled_in_words(series.values, filled.values))
    bounds = Limits(checked_bounds(args.bounds)).like(series.values)
    table = series.values.flatten(1).T
    is_fault = faults.find(table).faults
    sound = table.masked_fill(is_fault, torch.nan)
    estimates = _rounded(filled.values, table, sound).clamp(*bounds)
    readings = estimates.where(series.values.isnan(), series.values)
    _write(replace(series, values=readings), features, args.out / FILLED)
    _write(replace(series, values=_rounded(std.values, table, sound)), features, args.out / STD)
    saved = [FILLED, STD]

    (args.out / PICTURE).unlink(missing_ok=True)
    if series.values.isnan().any():
        labels = _channel_names(series.names, features)
        for line in fill_trial.report(series, sound, features, labels, fill, args.causal):
            messages.print_line(line)
        if find_spec("matplotlib") and find_spec("networkx"):
            from torchgl._cli import pictures

            pictures.draw_gaps(series, filled, std, is_fault.T.numpy(), labels, args.out / PICTURE)
            saved.append(PICTURE)
        else:
            warn('for a picture of the longest gaps, pip install matplotlib "networkx[default]"')
    print(f"Saved {', '.join(saved)} in {args.out.resolve()}")


def _feature_names(series: Series) -> list[str]:
    if series.features:
        return series.features
    count = series.values.shape[2:].numel()
    return [f"feature {k}" for k in range(count)] if count > 1 else [""]


def _fill(args: argparse.Namespace, series: Series) -> tuple[Series, Series]:
    return fill_gaps(
        series,
        causal=args.causal,
        period=args.period,
        bounds=args.bounds,
        limit=args.limit,
        return_std=True,
    )


def _filled_in_words(values: Tensor, filled: Tensor) -> str:
    missing = int(values.isnan().sum())
    if not missing:
        return "No reading is missing. --missing names a marker of one, and --resample adds steps."
    left_open = int(filled.isnan().sum())
    count = missing - left_open
    text = f"Filled {count:,} readings, {count / values.numel():.1%} of the table"
    if left_open:
        text += f", and left {left_open:,} open beyond --limit"
    return f"{text}."


def _channel_names(nodes: list[str], features: list[str]) -> list[str]:
    if len(features) == 1:
        return nodes
    return [f"{node} {feature}" for node in nodes for feature in features]


def _rounded(values: Tensor, table: Tensor, sound: Tensor) -> Tensor:
    """The values without digits that mean nothing. A channel that does not vary keeps them all.

    `table`, [C, T], has the readings, and `sound` those that are no fault codes.
    """
    if not len(values):
        return values
    low, high = tables.extremes(table)
    _, deviation = tables.mean_and_deviation(sound)
    factor = (10 ** (DIGITS - deviation.log10().floor())).view(values.shape[1:])
    is_constant = (low == high).view(values.shape[1:])
    return values.where(is_constant, (values * factor).round() / factor)


def _write(series: Series, features: list[str], path: Path) -> None:
    """A column for each node, or with several features a row for each step and node."""
    nodes = [outputs.as_text(name) for name in series.names]
    times = series.times
    if times is not None:
        times = times.rename(outputs.as_text(str(times.name or "time")))
    if len(features) == 1:
        table = pd.DataFrame(series.values[..., 0].numpy(), times, nodes)
    else:
        steps = pd.RangeIndex(len(series.values), name="step") if times is None else times
        index = pd.MultiIndex.from_product([steps, pd.Index(nodes, name="node")])
        columns = [outputs.as_text(name) for name in features]
        table = pd.DataFrame(series.values.flatten(0, 1).numpy(), index, columns)
    has_index = times is not None or len(features) > 1
    table.to_csv(path, index=has_index, float_format=_shortest_spelling, encoding="utf-8-sig")


def _shortest_spelling(value: float) -> str:
    return repr(float(value)).removesuffix(".0")
