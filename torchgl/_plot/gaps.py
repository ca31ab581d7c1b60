"""A picture of the longest gaps of a series, with their estimates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy import ndarray

from torchgl._filling.uncertainty import Z_90
from torchgl._plot.labels import shortened
from torchgl._plot.placement import COLOURS
from torchgl._plot.still import label_times

PANELS = 6
MIN_CONTEXT = 24  # steps on each side of a gap
MAX_CONTEXT = 500


class Gap(NamedTuple):
    channel: int
    start: int
    stop: int

    @property
    def length(self) -> int:
        return self.stop - self.start


def longest(
    values: ndarray, filled: ndarray, std: ndarray, names: Sequence[str], times: ndarray
) -> Figure:
    """A panel for the longest gap of each of a few channels. The tables are [T, C]."""
    gaps = _longest_gaps(np.isnan(values))
    figure = Figure(figsize=(12, 0.8 + 1.9 * len(gaps)), layout="constrained")
    for ax, gap in zip(figure.subplots(len(gaps), squeeze=False)[:, 0], gaps, strict=True):
        context = int(np.clip(gap.length // 2, MIN_CONTEXT, MAX_CONTEXT))
        window = slice(max(gap.start - context, 0), gap.stop + context)
        _draw(ax, times[window], *(table[window, gap.channel] for table in (values, filled, std)))
        title = f"{shortened(names[gap.channel], 60)}: a gap of {gap.length:,} steps"
        ax.set_title(title, loc="left", fontsize=10, parse_math=False)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper right", ncols=3, frameon=False)
    return figure


def _longest_gaps(is_missing: ndarray) -> list[Gap]:
    """Those of channels that were never read come last, as they have nothing to compare with."""
    gaps = []
    for channel in np.flatnonzero(is_missing.any(0)):
        ends = np.flatnonzero(np.diff(is_missing[:, channel], prepend=False, append=False))
        channel_gaps = [Gap(int(channel), *pair) for pair in ends.reshape(-1, 2).tolist()]
        gaps.append(max(channel_gaps, key=lambda gap: gap.length))
    steps = len(is_missing)
    gaps.sort(key=lambda gap: (gap.length == steps, -gap.length))
    return gaps[:PANELS]


def _draw(ax: Axes, times: ndarray, values: ndarray, filled: ndarray, std: ndarray) -> None:
    is_missing = np.isnan(values)
    in_or_beside_gap = np.convolve(is_missing, np.ones(3))[1:-1] > 0
    estimates = np.where(in_or_beside_gap, filled, np.nan)
    low = estimates - Z_90 * std
    if not (filled < 0).any():
        low = low.clip(min=0)
    band = {"color": COLOURS[0], "alpha": 0.25, "linewidth": 0, "label": "90% interval"}
    ax.fill_between(times, low, estimates + Z_90 * std, **band)  # type: ignore[arg-type]
    ax.plot(times, estimates, color=COLOURS[0], linewidth=0.9, label="estimates")
    readings = np.where(is_missing, np.nan, filled)
    ax.plot(times, readings, "k.-", linewidth=0.7, markersize=2, label="readings")
    ax.margins(x=0.01)
    ax.spines[["top", "right"]].set_visible(False)
    label_times(ax, times)
