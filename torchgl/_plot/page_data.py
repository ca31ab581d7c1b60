"""The page's content as Bokeh's data sources, under the names by which `page.js` knows them."""

from typing import Any

import numpy as np
import pandas as pd
from bokeh.models import ColumnDataSource
from numpy import ndarray

from torchgl._files.times import spelled_alike
from torchgl._plot.content import Content
from torchgl._plot.labels import shortened
from torchgl._plot.placement import ALONE, OTHER

# The script fills these tables: one with the edges on the screen, and one with the nodes' labels.
DRAWN_COLUMNS = ["edge", "source", "target", "weight", "lag", "p_value", "x0", "y0", "x1", "y1"]
DRAWN_COLUMNS += ["head_x", "head_y", "angle", "width", "alpha", "head", "colour"]
LABEL_COLUMNS = ["x", "y", "label", "x_offset", "y_offset"]


def sources(content: Content) -> dict[str, Any]:
    """The weights and the readings, which have two axes, each lie flat in one column."""
    readings = np.empty(0, np.float32)
    reading_times = np.empty(0)
    if content.readings is not None and content.reading_times is not None:
        readings = content.readings.ravel()
        reading_times = on_axis(content.reading_times)
    blank = np.zeros_like(reading_times)
    tables = {
        "nodes": _nodes(content),
        "edges": _edges(content),
        "weights": {"value": content.weights.astype(np.float32).ravel()},
        "readings": {"value": readings},
        "curve": _curves(content),
        "pair": {"time": reading_times, "a": blank, "b": blank},
        "drawn": {name: [] for name in DRAWN_COLUMNS},
        "labels": {name: [] for name in LABEL_COLUMNS},
    }
    return {name: ColumnDataSource(table, name=name) for name, table in tables.items()}


def on_axis(times: pd.Index) -> ndarray:
    """Bokeh counts dates in milliseconds."""
    if times.dtype.kind in "Mm":
        return np.asarray(times.as_unit("us").asi8 / 1e3, float)
    return np.asarray(times, float)


def _nodes(content: Content) -> dict[str, Any]:
    count = len(content.names)
    return {
        "name": content.names,
        "label": list(map(shortened, content.names)),
        "x": content.places[:, 0],
        "y": content.places[:, 1],
        "colour": content.colours,
        "rim": [OTHER if colour == ALONE else "white" for colour in content.colours],
        "alpha": np.ones(count),
        "change_date": [content.change_dates.get(node, "") for node in range(count)],
    }


def _edges(content: Content) -> dict[str, Any]:
    """A negative lag says that the second node leads, and NaN that no link was found."""
    lags = np.full(len(content.pairs), np.nan)
    p_values = np.full(len(content.pairs), np.nan)
    for edge, link in enumerate(content.links or []):
        if link is not None:
            lags[edge] = -link.lag if link.reverse else link.lag
            p_values[edge] = link.p_value
    first, second = content.pairs.astype(np.int32).T
    return {"first": first, "second": second, "lag": lags, "p_value": p_values}


def _curves(content: Content) -> dict[str, Any]:
    """A row for each graph. The script fills in the weight of the picked edge."""
    prefix = "Step " if content.times.dtype.kind in "iu" else ""
    return {
        "time": on_axis(content.times),
        "label": [f"{prefix}{time}" for time in spelled_alike(content.times)],
        "change": content.top_scores,
        "weight": np.zeros(len(content.times)),
    }
