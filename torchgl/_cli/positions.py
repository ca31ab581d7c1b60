"""`--positions`: a file of the nodes' coordinates."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from torchgl._core.checks.warning import warn
from torchgl._files.columns import list_names

# These are patterns for the names of the columns.
DEGREE_AXES = ("lon|long|lng|longitude", "lat|latitude")
PLANE_AXES = ("x|easting", "y|northing")


def read(path: Path, names: list[str]) -> np.ndarray:
    """Each node's x and y, with NaN for one that the file lacks. Degrees are put to scale."""
    table = _read_cells(path)
    degree_axes = _find_columns(table, DEGREE_AXES)
    axes = degree_axes or _find_columns(table, PLANE_AXES)
    if not axes:
        raise ValueError(
            "expected --positions to have the columns longitude and latitude, or x and y, got "
            f"{list(table)[:8]}"
        )
    places = np.array(_points_by_node(table, axes, names), float)
    is_lacking = ~np.isfinite(places).all(1)
    places[is_lacking] = np.nan
    if is_lacking.all():
        raise ValueError(f"expected numbers in the columns {' and '.join(axes)} of --positions")
    if is_lacking.any():
        lacking = np.array(names)[is_lacking].tolist()
        warn(f"--positions has no place for {list_names(lacking)}, drawn beneath the others")
    if degree_axes:
        places[:, 0] *= np.cos(np.radians(np.nanmean(places[:, 1])))
    return places


def _read_cells(path: Path) -> pd.DataFrame:
    """The cells as text, under names in lower case."""
    try:
        options = {"dtype": str, "keep_default_na": False, "encoding_errors": "replace"}
        table = pd.read_csv(path, sep=None, engine="python", encoding="utf-8-sig", **options)
    except OSError:
        raise
    except Exception as error:  # pandas and csv raise several kinds.
        raise ValueError(
            f"expected --positions to be a CSV file, but cannot read {path}: {error}"
        ) from None
    table = table.rename(columns=lambda name: str(name).strip().casefold())
    return table.map(lambda cell: str(cell).strip())


def _find_columns(table: pd.DataFrame, patterns: tuple[str, str]) -> list[str]:
    """The first column that fits each pattern, or none unless both are there."""
    columns = []
    for pattern in patterns:
        matches = [name for name in table if re.fullmatch(pattern, name)]
        if not matches:
            return []
        columns.append(matches[0])
    return columns


def _points_by_node(table: pd.DataFrame, axes: list[str], names: list[str]) -> pd.DataFrame:
    """A row for each node, found by the column that has the most of their names."""
    with_points = table[axes].map(lambda cell: cell.replace(",", "."))
    points = with_points.apply(pd.to_numeric, errors="coerce")
    name_counts = table.drop(columns=axes).isin(names).sum()
    if name_counts.any():
        ids = table[name_counts.idxmax()]
        return points.set_axis(ids).groupby(level=0).first().reindex(names)
    if len(table) != len(names):
        raise ValueError(
            f"expected --positions to have a column of the nodes' names, such as {names[0]!r}, or "
            f"a row for each of the {len(names)} nodes, got {len(table)} rows"
        )
    warn("no column of --positions has the nodes' names, so its rows are taken in their order")
    return points
