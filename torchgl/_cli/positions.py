"""`--positions`: a file of the nodes' coordinates."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from torchgl._core.warning import warn
from torchgl._files.columns import shown

AXES = [("lon|long|lng|longitude", "lat|latitude"), ("x|easting", "y|northing")]


def read(path: Path, names: list[str]) -> np.ndarray:
    """Each node's x and y, with NaN for one that the file lacks. Degrees are put to scale."""
    try:
        options = {"dtype": str, "keep_default_na": False, "encoding_errors": "replace"}
        table = pd.read_csv(path, sep=None, engine="python", encoding="utf-8-sig", **options)
    except OSError:
        raise
    except Exception as error:  # pandas and csv have several
        raise ValueError(
            f"expected --positions to be a CSV file, but cannot read {path}: {error}"
        ) from None
    table = table.rename(columns=lambda name: str(name).strip().casefold()).map(
        lambda cell: str(cell).strip()
    )
    for patterns in AXES:
        axes = [next((c for c in table if re.fullmatch(pattern, c)), None) for pattern in patterns]
        if all(axes):
            break
    else:
        raise ValueError(
            "expected --positions to have the columns longitude and latitude, or x and y, got "
            f"{list(table)[:8]}"
        )
    points = (
        table[axes].map(lambda cell: cell.replace(",", ".")).apply(pd.to_numeric, errors="coerce")
    )
    others = [c for c in table if c not in axes]
    ids = max(others, key=lambda c: table[c].isin(names).sum(), default=None)
    if ids is not None and table[ids].isin(names).any():
        points = points.set_axis(table[ids]).groupby(level=0).first().reindex(names)
    elif len(table) == len(names):
        warn("no column of --positions has the nodes' names, so its rows are taken in their order")
    else:
        raise ValueError(
            f"expected --positions to have a column of the nodes' names, such as {names[0]!r}, or "
            f"a row for each of the {len(names)} nodes, got {len(table)} rows"
        )
    places = np.array(points, float)
    places[lacking := ~np.isfinite(places).all(1)] = np.nan
    if lacking.all():
        raise ValueError(
            f"expected numbers in the columns {' and '.join(map(str, axes))} of --positions"
        )
    if lacking.any():
        warn(
            f"--positions has no place for {shown(np.array(names)[lacking].tolist())}, drawn "
            "beneath the others"
        )
    if patterns is AXES[0]:
        places[:, 0] *= np.cos(np.radians(np.nanmean(places[:, 1])))
    return places
