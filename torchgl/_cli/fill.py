"""`torchgl fill`."""

import argparse
import warnings
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgl import fill_gaps
from torchgl._cli import outputs, parser, reading
from torchgl._core import clock
from torchgl._core.warning import warn
from torchgl._filling import faults
from torchgl._filling.archive import hiding, tables
from torchgl._filling.bounds import Limits, checked_bounds
from torchgl._filling.uncertainty import Z_90
from torchgl._filling.unread import MAX_SCALE_RATIO
from torchgl.data import Series

FILLED = "filled.csv"
STD = "std.csv"
PICTURE = "filled.png"
DIGITS = 4  # of an estimate that are written, below its node's standard deviation
MIN_HIDDEN = 20  # readings, for an error to be told
SEED = 1  # of the readings that are hidden. The imputer chooses its models on those of another.


def run(args: argparse.Namespace) -> None:
    outputs.protect(args.file, [args.out / name for name in (FILLED, STD, PICTURE)], "--out")
    if args.file and args.file.is_dir() and outputs.is_same(args.file, args.out):
        raise ValueError("the results would pass for sensors in that folder; choose another --out")
    series = reading.read(args, simulated_gaps=True)
    features = _feature_names(series)
    series = replace(series, values=series.values.view(*series.values.shape[:2], len(features)))
    reading.note_outages(series)
    args.out.mkdir(parents=True, exist_ok=True)

    filled, std = _filled(series, args)
    print(_amount(series.values, filled.values))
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
        for line in _trial(series, sound, features, args):
            parser.show(line)
        if find_spec("matplotlib") and find_spec("networkx"):
            from torchgl._cli import pictures

            labels = _channel_names(series.names, features)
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


def _filled(series: Series, args: argparse.Namespace) -> tuple[Series, Series]:
    return fill_gaps(
        series,
        causal=args.causal,
        period=args.period,
        bounds=args.bounds,
        limit=args.limit,
        return_std=True,
    )


def _amount(values: Tensor, filled: Tensor) -> str:
    missing = int(values.isnan().sum())
    if not missing:
        return "No reading is missing. --missing names a marker of one, and --resample adds steps."
    left_open = int(filled.isnan().sum())
    count = missing - left_open
    text = f"Filled {count:,} readings, {count / values.numel():.1%} of the table"
    return f"{text}, and left {left_open:,} open beyond --limit." if left_open else f"{text}."


def _channel_names(nodes: list[str], features: list[str]) -> list[str]:
    if len(features) == 1:
        return nodes
    return [f"{node} {feature}" for node in nodes for feature in features]


def _rounded(values: Tensor, table: Tensor, sound: Tensor) -> Tensor:
    """Without digits that mean nothing. A channel that does not vary keeps them all.

    `table`, [C, T], has the readings, and `sound` those that are no fault codes.
    """
    if not len(values):
        return values
    low, high = tables.extremes(table)
    _, deviation = tables.mean_and_deviation(sound)
    factor = (10 ** (DIGITS - deviation.log10().floor())).view(values.shape[1:])
    return values.where((low == high).view(values.shape[1:]), (values * factor).round() / factor)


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
    table.to_csv(path, index=has_index, float_format=_shortest, encoding="utf-8-sig")


def _shortest(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _trial(
    series: Series, table: Tensor, features: list[str], args: argparse.Namespace
) -> list[str]:
    """Hide further readings, fill the series again, and say how that went.

    `table`, [C, T], is the series without its fault codes.
    """
    hidden = hiding.like_the_gaps(~table.isnan(), len(features), SEED)
    rest = table.masked_fill(hidden, torch.nan)
    with warnings.catch_warnings(action="ignore"):  # they have been given
        trial = replace(series, values=rest.T.reshape(series.values.shape))
        filled, std = (own.values.flatten(1).T for own in _filled(trial, args))
    hidden &= ~filled.isnan()
    if hidden.sum() < MIN_HIDDEN:
        return ["There are too few readings to hide some, and so to tell how good that is."]

    rivals = {"interpolation": _interpolated(rest, series.times)}
    if args.causal:
        rivals["last reading"] = torch.tensor(pd.DataFrame(rest.T.numpy()).ffill().bfill().T.values)
    errors = {
        name: (estimates - table).abs().where(hidden, torch.nan)
        for name, estimates in ({"ours": filled} | rivals).items()
    }
    is_inside = (errors["ours"] <= Z_90 * std).double().where(hidden, torch.nan)
    deviation = tables.mean_and_deviation(table)[1]

    summary = {}
    for k, feature in enumerate(features):
        own = slice(k, None, len(features))
        if not hidden[own].any():
            continue
        scored = deviation[own][hidden[own].any(1)]
        mixes_units = bool(scored.max() > MAX_SCALE_RATIO * scored.min())
        unit = deviation[own] if mixes_units else 1
        row = {name: f"{(error[own] / unit).nanmean():.4g}" for name, error in errors.items()}
        row["in 90% interval"] = f"{is_inside[own].nanmean():.0%}"
        label = " ".join([feature, "(in each node's standard deviations)" * mixes_units])
        summary[label.strip()] = row
    return [
        f"Mean absolute error on {int(hidden.sum()):,} readings, hidden in gaps like the file's:",
        *pd.DataFrame(summary).T.to_string(col_space=9).splitlines(),
        _worst(errors, _channel_names(series.names, features)),
    ]


def _interpolated(table: Tensor, times: pd.Index | None) -> Tensor:
    index = None if times is None else clock.numbers(times)
    by_step = pd.DataFrame(table.T.numpy(), index)
    return torch.tensor(by_step.interpolate("index", limit_direction="both").to_numpy().T)


def _worst(errors: dict[str, Tensor], names: list[str]) -> str:
    """The channel that fares worst beside the last of the rivals."""
    rival = list(errors)[-1]
    ours, theirs = (errors[name].nanmean(1).numpy() for name in ("ours", rival))
    is_scored = ((~errors["ours"].isnan()).sum(1) >= MIN_HIDDEN).numpy() & (theirs > 0)
    if not is_scored.any():
        return "No node has enough hidden readings to be scored on its own."
    wins = (ours < 0.999 * theirs)[is_scored].sum()
    worst = np.flatnonzero(is_scored)[(ours[is_scored] / theirs[is_scored]).argmax()]
    return (
        f"Ours is lower at {wins:,} of {is_scored.sum():,} series that "
        f"can be scored. At worst, for {names[worst]!r}, it is {ours[worst]:.4g} against "
        f"{theirs[worst]:.4g} by {rival}."
    )
