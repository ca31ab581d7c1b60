"""Parquet, Feather, Excel, HDF5, NumPy and MATLAB, by their usual libraries, never unpickled."""

import csv
import importlib
import math
import pickletools
import re
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from io import BytesIO, StringIO
from typing import IO, Any

import numpy as np
import pandas as pd

from torchgl._core.warning import warn
from torchgl._files.cells import as_cell
from torchgl._files.delimited import Delimited
from torchgl._files.source import Dialect, Source

Key = str | int | None


def parquet(file: IO[bytes], key: Key, dialect: Dialect) -> pd.DataFrame:
    table = library("pyarrow.parquet", "Parquet").ParquetFile(file)
    dialect.check_size(8 * table.metadata.num_rows * table.metadata.num_columns, "the table")
    return table.read().to_pandas()


def feather(file: IO[bytes], key: Key, dialect: Dialect) -> pd.DataFrame:
    """A batch at a time, as a small file may unpack to a huge table."""
    arrow = library("pyarrow", "Feather")
    reader = arrow.ipc.open_file(file)
    batches = []
    size = 0
    for k in range(reader.num_record_batches):
        batches.append(batch := reader.get_batch(k))
        size += max(batch.nbytes, 8 * batch.num_rows * batch.num_columns)
        dialect.check_size(size, "the table")
    return arrow.Table.from_batches(batches, reader.schema).to_pandas()


def excel(file: IO[bytes], key: Key, dialect: Dialect) -> Source:
    """A sheet may have titles and notes around its table, and so is read as a text file."""
    zipped = zipfile.is_zipfile(file)
    library("openpyxl" if zipped else "xlrd", "Excel")
    if zipped:  # cells take about four times their XML
        size = sum(part.file_size for part in zipfile.ZipFile(file).infolist())
        dialect.check_size(4 * size, "the workbook")
    file.seek(0)
    with pd.ExcelFile(file, engine="openpyxl" if zipped else "xlrd") as book:
        names = book.sheet_names
        if key is None:
            names = [
                name for name in names if pd.read_excel(book, name, header=None, nrows=50).size
            ]
        sheet = pd.read_excel(
            book, chosen(names, key, "sheet"), header=None, dtype=object, keep_default_na=False
        )
    rows = ([" ".join(as_cell(cell).splitlines()) for cell in row] for row in sheet.to_numpy())
    csv.writer(text := StringIO(), delimiter="\t").writerows(
        row if any(row) else [] for row in rows
    )
    return Delimited(
        BytesIO(text.getvalue().encode()), replace(dialect, sep="\t", encoding="utf-8")
    )


def npy(file: IO[bytes], key: Key, dialect: Dialect) -> np.ndarray:
    shape, dtype = _npy_header(file)
    if dtype.hasobject:
        raise ValueError("expected an array of numbers, got pickled objects; save it as floats")
    dialect.check_size(max(dtype.itemsize, 8) * math.prod(shape), "the array")
    file.seek(0)
    return np.asarray(np.lib.format.read_array(file, allow_pickle=False))


def npz(file: IO[bytes], key: Key, dialect: Dialect) -> np.ndarray:
    with zipfile.ZipFile(file) as archive:
        parts = {name.removesuffix(".npy"): name for name in archive.namelist()}
        headers = {name: _npy_header(archive.open(part)) for name, part in parts.items()}
        shapes = {
            name: shape if dtype.kind in "biuf" else () for name, (shape, dtype) in headers.items()
        }
        return npy(archive.open(parts[_array(shapes, key)]), None, dialect)


def mat(file: IO[bytes], key: Key, dialect: Dialect) -> np.ndarray:
    io = library("scipy.io", "MATLAB")
    others = ("char", "cell", "struct", "object", "sparse")
    shapes = {name: () if kind in others else shape for name, shape, kind in io.whosmat(file)}
    dialect.check_size(8 * math.prod(shapes[name := _array(shapes, key)]), "the array")
    file.seek(0)
    return np.asarray(io.loadmat(file, variable_names=[name])[name])


def hdf5(file: IO[bytes], key: Key, dialect: Dialect) -> pd.DataFrame | np.ndarray:
    """`pandas.read_hdf` would unpickle attributes, and so could run a file's code."""
    h5py = library("h5py", "HDF5")
    matlab = file.read(6) == b"MATLAB"
    found: dict[str, Any] = {}

    def visit(name: str, part: Any) -> None:
        inside = any(name.startswith(f"{other}/") for other in found) or name.startswith("#")
        if not inside and ("pandas_type" in part.attrs or isinstance(part, h5py.Dataset)):
            found[name] = part

    with h5py.File(file, "r") as root:
        root.visititems(visit)
        shapes = {name: getattr(part, "shape", (2, 2)) or () for name, part in found.items()}
        part = found[_array(shapes, key.strip("/") if isinstance(key, str) else key)]
        arrays = [part] if isinstance(part, h5py.Dataset) else part.values()
        dialect.check_size(
            sum(max(getattr(a, "nbytes", 0), 8 * getattr(a, "size", 0)) for a in arrays),
            "the table",
        )
        if isinstance(part, h5py.Dataset):
            return np.asarray(part[()].T if matlab else part[()])
        if (kind := as_cell(part.attrs["pandas_type"])) not in ("frame", "frame_table"):
            raise ValueError(f"expected a DataFrame in the HDF5 file, got a {kind}")
        return _fixed_frame(part) if kind == "frame" else _table_frame(part)


def _fixed_frame(group: Any) -> pd.DataFrame:
    def labels(name: str) -> pd.Index:
        if as_cell(group.attrs[f"{name}_variety"]) != "multi":
            return _typed(group[name][()], group[name].attrs, "kind")
        levels = range(int(group.attrs[f"{name}_nlevels"]))
        parts = [(group[f"{name}_level{k}"], group[f"{name}_label{k}"][()]) for k in levels]
        return pd.MultiIndex.from_arrays(
            [_typed(a[()], a.attrs, "kind")[codes] for a, codes in parts]
        )

    columns: dict[Any, pd.Index] = {}
    for b in range(int(group.attrs["nblocks"])):
        items = labels(f"block{b}_items")
        block = group[f"block{b}_values"]
        if block.dtype.kind == "O":
            warn(f"left out the pickled columns {list(items[:5])}; Parquet would keep their text")
            continue
        values = block[()].reshape(-1, len(items))
        columns |= {
            item: _typed(values[:, k], block.attrs, "value_type") for k, item in enumerate(items)
        }
    order = [item for item in labels("axis0") if item in columns]
    return (
        pd.DataFrame({k: columns[item] for k, item in enumerate(order)})
        .set_axis(order, axis=1)
        .set_axis(labels("axis1"))
    )


def _table_frame(group: Any) -> pd.DataFrame:
    rows = group["table"][()]
    attributes = group["table"].attrs
    columns = {}
    for field in rows.dtype.names[1:]:
        values = rows[field].reshape(len(rows), -1)
        for k, name in enumerate(_literals(attributes[f"{field}_kind"])):
            columns[name] = _typed(values[:, k], attributes, f"{field}_dtype")
    order = [name for name in _literals(group.attrs["non_index_axes"])[1:] if name in columns]
    index = _typed(rows["index"], attributes, "index_kind")
    zoned = re.search(rb"timezone|zoneinfo|pytz|dateutil", bytes(group.attrs["info"]))
    index = index.tz_localize("UTC") if zoned and index.dtype.kind == "M" else index
    ordered = {name: columns[name] for name in dict.fromkeys([*order, *columns])}
    return pd.DataFrame(ordered).set_axis(index)


def _typed(values: np.ndarray, attributes: Mapping[str, Any], name: str) -> pd.Index:
    kind = as_cell(attributes.get(name))
    label = as_cell(attributes.get("name"))
    if kind.startswith(("datetime64", "timedelta64")):
        kind = kind.split(",")[0].rstrip("]")
        index = pd.Index(values.view(f"{kind}]" if "[" in kind else f"{kind}[ns]"))
        zoned = kind.startswith("date") and as_cell(attributes.get("tz")) not in ("", "N.")
        return index.tz_localize("UTC") if zoned else index
    if values.dtype.kind == "O":
        raise ValueError(
            "expected plain names in the HDF5 file, got pickled ones; save it as Parquet"
        )
    plain = list(map(as_cell, values)) if values.dtype.kind == "S" else values
    return pd.Index(plain, name=None if label in ("", "N.") else label)


def _literals(pickled: Any) -> list[Any]:
    """The strings and numbers that stand in a pickle, which is only listed and never run."""
    wanted = ("UNICODE", "STRING", "INT", "LONG", "FLOAT")
    return [arg for op, arg, _ in pickletools.genops(bytes(pickled)) if op.name in wanted]


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    first = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _array(shapes: Mapping[str, tuple[int, ...]], key: Key) -> str:
    """With no key, the one array that could be a series."""
    tables = [name for name, shape in shapes.items() if sum(size > 1 for size in shape) > 1]
    return chosen(tables if tables and key is None else list(shapes), key, "array or table")


def chosen(names: list[str], key: Key, kind: str) -> str:
    if key is None and len(names) == 1:
        return names[0]
    if key is not None and str(key) in names:
        return str(key)
    if isinstance(key, int) and 0 <= key < len(names):
        return names[key]
    got = "several" if key is None else f"no {key!r}"
    if not names:
        raise ValueError(f"expected one {kind} in the file, got none")
    raise ValueError(f"expected one {kind}, and the file has {got}; pass key= one of {names[:20]}")


def library(name: str, kind: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ImportError(
            f"{kind} files need {name.split('.')[0]}: pip install {name.split('.')[0]}, or install "
            'this package with the extra "files"'
        ) from None
