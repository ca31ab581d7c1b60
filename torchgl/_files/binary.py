"""Parquet, Feather, Excel, NumPy and MATLAB, by their usual libraries, never unpickled."""

import csv
import importlib
import math
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from io import BytesIO, StringIO
from typing import IO, Any

import numpy as np
import pandas as pd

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
        batch = reader.get_batch(k)
        batches.append(batch)
        size += max(batch.nbytes, 8 * batch.num_rows * batch.num_columns)
        dialect.check_size(size, "the table")
    return arrow.Table.from_batches(batches, reader.schema).to_pandas()


def excel(file: IO[bytes], key: Key, dialect: Dialect) -> Source:
    """A sheet may have titles and notes around its table, and so is read as a text file."""
    is_xlsx = zipfile.is_zipfile(file)
    engine = "openpyxl" if is_xlsx else "xlrd"
    library(engine, "Excel")
    if is_xlsx:  # The cells take about four times their XML.
        size = sum(part.file_size for part in zipfile.ZipFile(file).infolist())
        dialect.check_size(4 * size, "the workbook")
    file.seek(0)
    with pd.ExcelFile(file, engine=engine) as book:
        names = book.sheet_names
        if key is None:
            names = [
                name for name in names if pd.read_excel(book, name, header=None, nrows=50).size
            ]
        name = pick(names, key, "sheet")
        sheet = pd.read_excel(book, name, header=None, dtype=object, keep_default_na=False)

    text = StringIO()
    writer = csv.writer(text, delimiter="\t")
    for values in sheet.to_numpy():
        row = [" ".join(as_cell(value).splitlines()) for value in values]
        writer.writerow(row if any(row) else [])
    as_tabs = replace(dialect, sep="\t", encoding="utf-8")
    return Delimited(BytesIO(text.getvalue().encode()), as_tabs)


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
        shapes = {}
        for name, part in parts.items():
            shape, dtype = _npy_header(archive.open(part))
            shapes[name] = shape if dtype.kind in "biuf" else ()
        return npy(archive.open(parts[pick_array(shapes, key)]), None, dialect)


def mat(file: IO[bytes], key: Key, dialect: Dialect) -> np.ndarray:
    io = library("scipy.io", "MATLAB")
    others = ("char", "cell", "struct", "object", "sparse")
    shapes = {name: () if kind in others else shape for name, shape, kind in io.whosmat(file)}
    name = pick_array(shapes, key)
    dialect.check_size(8 * math.prod(shapes[name]), "the array")
    file.seek(0)
    return np.asarray(io.loadmat(file, variable_names=[name])[name])


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype


def pick_array(shapes: Mapping[str, tuple[int, ...]], key: Key) -> str:
    """The array that `key` names, or with no key, the one that could be a series."""
    names = list(shapes)
    if key is None:
        tables = [name for name in names if sum(size > 1 for size in shapes[name]) > 1]
        names = tables or names
    return pick(names, key, "array or table")


def pick(names: list[str], key: Key, kind: str) -> str:
    """The name that `key` stands for, as a name or a position, or else the only one."""
    if not names:
        raise ValueError(f"expected one {kind} in the file, got none")
    if key is None and len(names) == 1:
        return names[0]
    if key is not None and str(key) in names:
        return str(key)
    if isinstance(key, int) and 0 <= key < len(names):
        return names[key]
    got = "several" if key is None else f"no {key!r}"
    raise ValueError(f"expected one {kind}, and the file has {got}; pass key= one of {names[:20]}")


def library(name: str, kind: str) -> Any:
    """Import the optional module that reads this kind of file, or say how to get it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        package = name.split(".")[0]
        raise ImportError(
            f"{kind} files need {package}: pip install {package}, or install "
            'this package with the extra "files"'
        ) from None
