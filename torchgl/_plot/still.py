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
    """Draw the last of the graphs."""
    pair_rows, weights = edges.steps[-1]
    pairs = edges.pairs[pair_rows]
    n = edges.num_nodes if places is None else len(places)
    network = placement.network(pairs, weights, n)
    communities = placement.groups(network)
    colours = placement.colours(network, communities)
    keys = _graph_keys(weights, communities, colours, is_map=places is not None)
    if places is None:
        places = placement.laid_out(network)

    widths, shades = _edge_styles(weights)
    ax.add_collection(LineCollection(list(places[pairs]), linewidths=widths, colors=shades or None))
    _draw_nodes(ax, places, colours)
    if edges.directed and len(pairs):
        _draw_arrowheads(ax, places[pairs], widths, shades)
    if keys:
        _legend(ax, keys, 0)
    if names is not None:
        strength = np.array([degree for _, degree in network.degree(weight="weight")])
        Labels(ax, names, places, np.argsort(-strength, kind="stable"))
    ax.margins(0.08)
    ax.set_aspect("equal", "datalim")
    ax.set_axis_off()


def _edge_styles(weights: ndarray) -> tuple[ndarray, list[Any]]:
    """The width and the colour of each edge."""
    shares = np.abs(weights) / np.abs(weights).max(initial=1e-300)
    least_opacity = min(CROWDED / (len(weights) + 1), 1) ** 2
    opacities = (shares**2).clip(least_opacity, 1)
    shades = [
        to_rgba(POSITIVE if weight > 0 else NEGATIVE, opacity)
        for weight, opacity in zip(weights, opacities, strict=True)
    ]
    return 0.3 + 3 * shares, shades


def _draw_nodes(ax: Axes, places: ndarray, colours: list[str]) -> None:
    size = np.clip(3000 / (len(places) + 1), 10, 70)
    rims = [OTHER if colour == ALONE else "w" for colour in colours]
    x, y = places.T
    ax.scatter(x, y, s=size, c=colours, edgecolors=rims or None, linewidths=0.6, zorder=2)


def _graph_keys(
    weights: ndarray, communities: list[set[int]], colours: list[str], is_map: bool
) -> dict[str, Line2D]:
    """The entries of the legend."""
    keys = {}
    if (weights < 0).any():
        keys["positive"] = Line2D([], [], color=POSITIVE)
        keys["negative"] = Line2D([], [], color=NEGATIVE)
    if len(communities) > 1:
        for k, (colour, members) in enumerate(zip(COLOURS, communities, strict=False), 1):
            keys[f"group {k}, {len(members)} nodes"] = _dot(colour)
        if OTHER in colours:
            keys["smaller groups"] = _dot(OTHER)
    if ALONE in colours and not is_map:
        keys["no edges"] = _dot(ALONE)
    return keys


def history(
    ax: Axes,
    edges: EdgeHistory,
    chosen: ndarray,
    names: Sequence[str] | None,
    times: ndarray,
    was_read: ndarray | None = None,
) -> None:
    """A row for each `chosen` edge. `was_read`, [graphs, N], has the nodes read by then."""
    pairs = edges.pairs[chosen]
    if len(chosen):
        weights = edges.table(chosen, range(len(times))).T
        is_unread = np.zeros(weights.shape, bool)
        if was_read is not None:
            is_unread = ~was_read.T[pairs].all(1)
        _draw_weights(ax, weights, is_unread, times)
    if names is None:
        names = list(map(str, range(edges.num_nodes)))
    arrow = " → " if edges.directed else " – "
    labels = [f"{shortened(names[i])}{arrow}{shortened(names[j])}" for i, j in pairs]
    ax.set_yticks(range(len(pairs)), labels, fontsize=8, parse_math=False)
    ax.invert_yaxis()
    label_times(ax, times)


def _draw_weights(ax: Axes, weights: ndarray, is_unread: ndarray, times: ndarray) -> None:
    """`weights` and `is_unread` are [edges, graphs]."""
    most = np.abs(weights).max()
    is_signed = weights.min() < 0
    shades = colormaps["RdBu" if is_signed else "Blues"].with_extremes(bad=UNREAD)
    style: dict[str, Any] = {"cmap": shades, "vmin": -most if is_signed else 0, "vmax": most}
    cells = np.ma.masked_array(weights, is_unread)
    mesh = ax.pcolormesh(times, range(len(weights)), cells, shading="nearest", **style)
    ax.figure.colorbar(mesh, ax=ax, label="weight")
    if is_unread.any():
        _legend(ax, {"not read yet": Patch(color=UNREAD)}, -0.06)


def label_times(ax: Axes, times: ndarray) -> None:
    """A few short labels along the horizontal axis."""
    if isinstance(ax.xaxis.get_major_locator(), dates.AutoDateLocator):
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_locator(locator)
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


def _draw_arrowheads(ax: Axes, lines: ndarray, widths: ndarray, shades: list[Any]) -> None:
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
