"""Still pictures, on matplotlib's axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, dates, ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy import ndarray

from torchgl._plot import placement
from torchgl._plot.edges import EdgeHistory
from torchgl._plot.labels import Labels, shortened
from torchgl._plot.placement import ALONE, COLOURS, NEGATIVE, OTHER, POSITIVE

UNREAD = "#d9d9d9"
KEY_WIDTH = 1.4  # inches, for an entry of a legend
CROWDED = 300  # edges, beyond which the lighter ones fade


def graph(
    ax: Axes, edges: EdgeHistory, names: Sequence[str] | None, places: ndarray | None
) -> None:
    """The last of the graphs."""
    at, weights = edges.steps[-1]
    pairs = edges.pairs[at]
    n = edges.num_nodes if places is None else len(places)
    network = placement.network(pairs, weights, n)
    communities = placement.groups(network)
    aside = places is None
    places = placement.laid_out(network) if places is None else places
    shares = np.abs(weights) / np.abs(weights).max(initial=1e-300)
    widths = 0.3 + 3 * shares
    opacity = (shares**2).clip(min(CROWDED / (len(pairs) + 1), 1) ** 2, 1)
    shades = [
        to_rgba(POSITIVE if weight > 0 else NEGATIVE, alpha)
        for weight, alpha in zip(weights, opacity, strict=True)
    ]
    ax.add_collection(LineCollection(list(places[pairs]), linewidths=widths, colors=shades or None))
    colours = placement.colours(network, communities)
    size = np.clip(3000 / (n + 1), 10, 70)
    rims = [OTHER if colour == ALONE else "w" for colour in colours]
    ax.scatter(
        places[:, 0],
        places[:, 1],
        s=size,
        c=colours,
        edgecolors=rims or None,
        linewidths=0.6,
        zorder=2,
    )
    if edges.directed and len(pairs):
        _point(ax, places[pairs], widths, shades)

    keys = {}
    if (weights < 0).any():
        keys = {
            "positive": Line2D([], [], color=POSITIVE),
            "negative": Line2D([], [], color=NEGATIVE),
        }
    if len(communities) > 1:
        for k, (colour, members) in enumerate(zip(COLOURS, communities, strict=False), 1):
            keys[f"group {k}, {len(members)} nodes"] = _dot(colour)
        if OTHER in colours:
            keys["smaller groups"] = _dot(OTHER)
    if aside and ALONE in colours:
        keys["no edges"] = _dot(ALONE)
    if keys:
        _legend(ax, keys, 0)
    if names is not None:
        strength = np.array([degree for _, degree in network.degree(weight="weight")])
        Labels(ax, names, places, np.argsort(-strength, kind="stable"))
    ax.margins(0.08)
    ax.set_aspect("equal", "datalim")
    ax.set_axis_off()


def history(
    ax: Axes,
    edges: EdgeHistory,
    chosen: ndarray,
    names: Sequence[str] | None,
    times: ndarray,
    known: ndarray | None = None,
) -> None:
    """A row for each `chosen` edge. `known`, [graphs, N], are the nodes read by then."""
    pairs = edges.pairs[chosen]
    if len(chosen):
        weights = edges.table(chosen, range(len(times))).T
        most = np.abs(weights).max()
        signed = weights.min() < 0
        unread = np.zeros(weights.shape, bool) if known is None else ~known.T[pairs].all(1)
        shades = colormaps["RdBu" if signed else "Blues"].with_extremes(bad=UNREAD)
        style: dict[str, Any] = {"cmap": shades, "vmin": -most if signed else 0, "vmax": most}
        shown = np.ma.masked_array(weights, unread)
        mesh = ax.pcolormesh(times, range(len(pairs)), shown, shading="nearest", **style)
        ax.figure.colorbar(mesh, ax=ax, label="weight")
        if unread.any():
            _legend(ax, {"not read yet": Patch(color=UNREAD)}, -0.06)
    link = " → " if edges.directed else " – "
    labels = [
        link.join(shortened(i if names is None else names[i]) for i in pair) for pair in pairs
    ]
    ax.set_yticks(range(len(pairs)), labels, fontsize=8, parse_math=False)
    ax.invert_yaxis()
    label_times(ax, times)


def label_times(ax: Axes, times: ndarray) -> None:
    """A few short labels along the horizontal axis."""
    if isinstance(ax.xaxis.get_major_locator(), dates.AutoDateLocator):
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    elif times.dtype.kind in "iuf":
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=not (times % 1).any()))
        ax.ticklabel_format(axis="x", style="plain", useOffset=False)


def gains(ax: Axes, table: pd.DataFrame) -> None:
    """The table of `compare_graphs`."""
    table = table.drop("none")[::-1]
    colours = np.where(table.beats_random, COLOURS[0], UNREAD)
    ax.barh(table.index, table.gain, xerr=table.uncertainty, color=colours, capsize=4, height=0.6)
    ax.axvline(0, color="k", linewidth=0.8)
    ax.set_xlabel("less error than with no graph, % (lines: 95% interval)")
    ax.spines[["top", "right"]].set_visible(False)
    keys = {"beats random neighbours": Patch(color=COLOURS[0]), "does not": Patch(color=UNREAD)}
    _legend(ax, keys, -0.2)


def _dot(colour: str) -> Line2D:
    rim = OTHER if colour == ALONE else colour
    return Line2D([], [], linestyle="", marker="o", color=colour, markeredgecolor=rim)


def _legend(ax: Axes, keys: dict[str, Any], height: float) -> None:
    columns = int(np.clip(ax.bbox.width / ax.figure.dpi / KEY_WIDTH, 1, 4))
    style: dict[str, Any] = {"fontsize": 8, "frameon": False, "ncols": columns, "columnspacing": 1}
    ax.legend(keys.values(), keys, loc="upper center", bbox_to_anchor=(0.5, height), **style)


def _point(ax: Axes, lines: ndarray, widths: ndarray, shades: list[Any]) -> None:
    """An arrowhead on each line, nearer to its target, so that two directions do not meet."""
    along = lines[:, 1] - lines[:, 0]
    directions = along / np.linalg.norm(along, axis=1, keepdims=True).clip(1e-30)
    heads = directions * (4 + 2.5 * widths[:, None])
    shape: dict[str, Any] = {
        "headwidth": 11,
        "headlength": 14,
        "headaxislength": 11,
        "width": 1,
        "minlength": 0,
    }
    sizes: dict[str, Any] = {"units": "dots", "scale_units": "dots", "scale": 72 / ax.figure.dpi}
    ax.quiver(*(lines[:, 0] + 0.7 * along).T, *heads.T, color=shades, pivot="mid", **shape, **sizes)
