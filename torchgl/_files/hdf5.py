"""HDF5 by h5py alone. `pandas.read_hdf` would unpickle attributes, and so could run their code."""

import pickletools
import re
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
import pandas as pd

from torchgl._core.checks.warning import warn
from torchgl._files.binary import Key, library, pick_array
from torchgl._files.cells import as_cell
from torchgl._files.source import Dialect

NO_VALUE = ("", "N.")  # The second is a pickled None.


def hdf5(file: IO[bytes], key: Key, dialect: Dialect) -> pd.DataFrame | np.ndarray:
    """An array, or a DataFrame that pandas has stored in either of its formats."""
    h5py = library("h5py", "HDF5")
    is_matlab = file.read(6) == b"MATLAB"
    found: dict[str, Any] = {}

    def visit(name: str, part: Any) -> None:
        is_inside_table = any(name.startswith(f"{other}/") for other in found)
        if is_inside_table or name.startswith("#"):  # MATLAB keeps its own records under #.
            return
        if "pandas_type" in part.attrs or isinstance(part, h5py.Dataset):
            found[name] = part

    if isinstance(key, str):
        key = key.strip("/")
    with h5py.File(file, "r") as root:
        root.visititems(visit)
        # A DataFrame is a group, which has no shape. It counts as a table.
        shapes = {name: getattr(part, "shape", (2, 2)) or () for name, part in found.items()}
        part = found[pick_array(shapes, key)]
        if isinstance(part, h5py.Dataset):
            dialect.check_size(_size(part), "the table")
            return np.asarray(part[()].T if is_matlab else part[()])
        dialect.check_size(sum(map(_size, part.values())), "the table")
        kind = as_cell(part.attrs["pandas_type"])
        if kind == "frame":
            return _fixed_frame(part)
        if kind == "frame_table":
            return _table_frame(part)
        raise ValueError(f"expected a DataFrame in the HDF5 file, got a {kind}")


def _size(part: Any) -> int:
    """The bytes that an array takes once it is read. A group takes none."""
    return max(getattr(part, "nbytes", 0), 8 * getattr(part, "size", 0))


def _fixed_frame(group: Any) -> pd.DataFrame:
    """pandas' format "fixed", which has a block of columns for each type."""
    columns: dict[Any, pd.Index] = {}
    for b in range(int(group.attrs["nblocks"])):
        items = _axis(group, f"block{b}_items")
        block = group[f"block{b}_values"]
        if block.dtype.kind == "O":
            warn(f"left out the pickled columns {list(items[:5])}; Parquet would keep their text")
            continue
        values = block[()].reshape(-1, len(items))
        for k, item in enumerate(items):
            columns[item] = _with_type(values[:, k], block.attrs, "value_type")
    order = [item for item in _axis(group, "axis0") if item in columns]
    frame = pd.DataFrame({k: columns[item] for k, item in enumerate(order)})
    return frame.set_axis(order, axis=1).set_axis(_axis(group, "axis1"))


def _axis(group: Any, name: str) -> pd.Index:
    if as_cell(group.attrs[f"{name}_variety"]) != "multi":
        return _with_type(group[name][()], group[name].attrs, "kind")
    levels = []
    for k in range(int(group.attrs[f"{name}_nlevels"])):
        level = group[f"{name}_level{k}"]
        codes = group[f"{name}_label{k}"][()]
        levels.append(_with_type(level[()], level.attrs, "kind")[codes])
    return pd.MultiIndex.from_arrays(levels)


def _table_frame(group: Any) -> pd.DataFrame:
    """pandas' format "table", which has a record for each row."""
    rows = group["table"][()]
    attributes = group["table"].attrs
    columns = {}
    for field in rows.dtype.names[1:]:
        values = rows[field].reshape(len(rows), -1)
        for k, name in enumerate(_literals(attributes[f"{field}_kind"])):
            columns[name] = _with_type(values[:, k], attributes, f"{field}_dtype")
    order = [name for name in _literals(group.attrs["non_index_axes"])[1:] if name in columns]
    ordered = {name: columns[name] for name in dict.fromkeys([*order, *columns])}

    index = _with_type(rows["index"], attributes, "index_kind")
    has_zone = re.search(rb"timezone|zoneinfo|pytz|dateutil", bytes(group.attrs["info"]))
    if has_zone and index.dtype.kind == "M":
        index = index.tz_localize("UTC")
    return pd.DataFrame(ordered).set_axis(index)


def _with_type(values: np.ndarray, attributes: Mapping[str, Any], type_key: str) -> pd.Index:
    """Stored values as the type that the attribute `type_key` gives them."""
    kind = as_cell(attributes.get(type_key))
    if kind.startswith(("datetime64", "timedelta64")):
        kind = kind.split(",")[0].rstrip("]")
        index = pd.Index(values.view(f"{kind}]" if "[" in kind else f"{kind}[ns]"))
        has_zone = kind.startswith("date") and as_cell(attributes.get("tz")) not in NO_VALUE
        return index.tz_localize("UTC") if has_zone else index
    if values.dtype.kind == "O":
        raise ValueError(
            "expected plain names in the HDF5 file, got pickled ones; save it as Parquet"
        )
    plain = list(map(as_cell, values)) if values.dtype.kind == "S" else values
    name = as_cell(attributes.get("name"))
    return pd.Index(plain, name=None if name in NO_VALUE else name)


def _literals(pickled: Any) -> list[Any]:
    """The strings and numbers that stand in a pickle, which is only listed and never run."""
    wanted = ("UNICODE", "STRING", "INT", "LONG", "FLOAT")
    return [arg for op, arg, _ in pickletools.genops(bytes(pickled)) if op.name in wanted]
