"""How far to trust `torchgl fill` on a file: hide further readings, and fill it again."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgl._core import clock
from torchgl._filling.archive import hiding, tables
from torchgl._filling.uncertainty import Z_90
from torchgl._filling.unread import MAX_SCALE_RATIO
from torchgl.data import Series

MIN_HIDDEN = 20  # readings, for an error to be told
SEED = 1  # of the readings that are hidden. The imputer chooses its models on those of another.


def report(
    series: Series,
    truth: Tensor,
    features: list[str],
    channel_names: list[str],
    fill: Callable[[Series], tuple[Series, Series]],
    causal: bool,
) -> list[str]:
    """The lines that say how the trial went. `truth`, [C, T], is the series with no fault codes."""
    is_hidden = hiding.like_the_gaps(~truth.isnan(), len(features), SEED)
    visible = truth.masked_fill(is_hidden, torch.nan)
    with warnings.catch_warnings(action="ignore"):  # The real run has given them.
        filled, std = fill(replace(series, values=visible.T.reshape(series.values.shape)))
    estimates = {"ours": filled.values.flatten(1).T}
    is_hidden &= ~estimates["ours"].isnan()
    if is_hidden.sum() < MIN_HIDDEN:
        return ["There are too few readings to hide some, and so to tell how good that is."]

    estimates["interpolation"] = _interpolated(visible, series.times)
    if causal:
        estimates["last reading"] = _last_readings(visible)
    errors = {
        method: (values - truth).abs().where(is_hidden, torch.nan)
        for method, values in estimates.items()
    }
    is_inside = errors["ours"] <= Z_90 * std.values.flatten(1).T
    deviation = tables.mean_and_deviation(truth)[1]
    table = _table_by_feature(errors, is_inside, is_hidden, deviation, features)
    return [
        f"Mean absolute error on {int(is_hidden.sum()):,} readings, hidden in gaps like the "
        "file's:",
        *table.to_string(col_space=9).splitlines(),
        _worst_channel(errors, channel_names),
    ]


def _interpolated(table: Tensor, times: pd.Index | None) -> Tensor:
    index = None if times is None else clock.numbers(times)
    by_step = pd.DataFrame(table.T.numpy(), index)
    return torch.tensor(by_step.interpolate("index", limit_direction="both").to_numpy().T)


def _last_readings(table: Tensor) -> Tensor:
    return torch.tensor(pd.DataFrame(table.T.numpy()).ffill().bfill().to_numpy().T)


def _table_by_feature(
    errors: dict[str, Tensor],
    is_inside: Tensor,
    is_hidden: Tensor,
    deviation: Tensor,
    features: list[str],
) -> pd.DataFrame:
    """Each method's mean error, and the share of the readings that our intervals held."""
    coverage = is_inside.double().where(is_hidden, torch.nan)
    rows = {}
    for k, feature in enumerate(features):
        channels = slice(k, None, len(features))
        if not is_hidden[channels].any():
            continue
        label = feature
        unit = torch.ones(())
        scales = deviation[channels][is_hidden[channels].any(1)]
        mixes_units = scales.max() > MAX_SCALE_RATIO * scales.min()
        if mixes_units:
            label += " (in each node's standard deviations)"
            unit = deviation[channels]
        row = {name: f"{(error[channels] / unit).nanmean():.4g}" for name, error in errors.items()}
        row["in 90% interval"] = f"{coverage[channels].nanmean():.0%}"
        rows[label.strip()] = row
    return pd.DataFrame(rows).T


def _worst_channel(errors: dict[str, Tensor], names: list[str]) -> str:
    """A sentence on the channel that fares worst beside the last of the rivals."""
    rival = list(errors)[-1]
    ours = errors["ours"].nanmean(1).numpy()
    theirs = errors[rival].nanmean(1).numpy()
    hidden_counts = (~errors["ours"].isnan()).sum(1).numpy()
    scored = np.flatnonzero((hidden_counts >= MIN_HIDDEN) & (theirs > 0))
    if not len(scored):
        return "No node has enough hidden readings to be scored on its own."
    wins = (ours[scored] < 0.999 * theirs[scored]).sum()
    worst = scored[(ours[scored] / theirs[scored]).argmax()]
    return (
        f"Ours is lower at {wins:,} of {len(scored):,} series that "
        f"can be scored. At worst, for {names[worst]!r}, it is {ours[worst]:.4g} against "
        f"{theirs[worst]:.4g} by {rival}."
    )
