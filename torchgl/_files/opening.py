"""From a path, an open file or a table to a `Source`. A file's first bytes tell its kind."""

import bz2
import gzip
import io
import lzma
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from torchgl._files import binary, foreign, labelled, records
from torchgl._files.delimited import Delimited
from torchgl._files.frames import Frame
from torchgl._files.source import Dialect, Source

BLOCK = 2**22
PACKED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
BINARY: dict[bytes, Callable[..., Any]] = {
    b"PAR1": binary.parquet,
    b"ARROW1": binary.feather,
    b"\x89HDF": labelled.hdf5_or_netcdf,
    b"CDF\x01": labelled.netcdf,
    b"CDF\x02": labelled.netcdf,
    b"MATLAB 7.3": binary.hdf5,
    b"MATLAB 5": binary.mat,
    b"\x93NUMPY": binary.npy,
    b"\xd0\xcf\x11\xe0": binary.excel,
}
DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, gzip.BadGzipFile)


@contextmanager
def opened(given: Any, key: binary.Key, dialect: Dialect) -> Iterator[Source | np.ndarray]:
    """A table as a source, or a bare array. The caller's own file is left open."""
    with ExitStack() as stack:
        if isinstance(given, str | os.PathLike):
            given = stack.enter_context(Path(given).expanduser().open("rb"))
        if labelled.is_xarray(given) and not isinstance(given, pd.DataFrame):
            given = labelled.from_xarray(given, key, dialect)
        elif hasattr(given, "read") and not isinstance(given, pd.DataFrame):
            given = _from_file(_seekable(given, dialect, stack), key, dialect, stack)
        elif not isinstance(given, pd.DataFrame):
            raise TypeError(
                "expected a path, an open file or a DataFrame, or one of xarray's objects, got "
                f"{type(given).__name__}"
            )
        if isinstance(given, np.ndarray) and given.dtype.names:
            given = pd.DataFrame(given)
        yield Frame(given, dialect) if isinstance(given, pd.DataFrame) else given


def _seekable(file: Any, dialect: Dialect, stack: ExitStack) -> IO[bytes]:
    """Text, a pipe, or a file that has been read in part goes to a temporary file first."""
    if isinstance(file, io.BufferedReader | io.BytesIO) and file.seekable() and not file.tell():
        return file
    copy = stack.enter_context(tempfile.SpooledTemporaryFile(BLOCK))  # noqa: SIM115
    while block := file.read(BLOCK):
        copy.write(block.encode() if isinstance(block, str) else block)
        dialect.check_size(copy.tell(), "the file")
    copy.seek(0)
    return copy


def _from_file(
    file: IO[bytes], key: binary.Key, dialect: Dialect, stack: ExitStack, packed: bool = False
) -> Any:
    start = file.read(256)
    file.seek(0)
    read = next((read for magic, read in BINARY.items() if start.startswith(magic)), None)
    read = labelled.edf if labelled.is_edf(start) else read
    unpack = next((unpack for magic, unpack in PACKED.items() if start.startswith(magic)), None)
    try:
        if start.startswith(b"PK\3\4"):
            archive = stack.enter_context(zipfile.ZipFile(file))
            names = [name for name in archive.namelist() if not re.search("/$|^__MACOSX", name)]
            if "[Content_Types].xml" in names or all(name.endswith(".npy") for name in names):
                read = binary.excel if "[Content_Types].xml" in names else binary.npz
            else:
                name = binary.chosen(names, key, "file in the archive")
                key = None
                unpack = lambda _: archive.open(name)  # noqa: E731
        if unpack and not packed:
            file = stack.enter_context(unpack(file))
            while file.read(BLOCK):  # so that a damaged or huge one is refused before any work
                dialect.check_size(file.tell(), "the unpacked file")
            file.seek(0)
            return _from_file(file, key, dialect, stack, packed=True)
    except (*DAMAGE, OSError, NotImplementedError, RuntimeError) as error:
        raise ValueError(f"expected a whole compressed file, got a damaged one: {error}") from error
    if read is not None:
        try:
            file.seek(0)
            return read(file, key, dialect)
        except (ValueError, ImportError, MemoryError):
            raise
        except Exception as error:  # each library has its own
            kind = read.__name__.replace("_", " ")
            raise ValueError(
                f"cannot read this {kind} file, which may be damaged: {error}"
            ) from error
    if advice := foreign.of_start(start):
        raise ValueError(f"expected a table, but {advice}")
    if key is not None:
        raise ValueError("expected key= only for a file of several sheets, arrays or files")
    if not packed:
        dialect.check_size(file.seek(0, os.SEEK_END), "the file")
    if records.may_be_json(start) and (table := records.read(file, dialect)) is not None:
        return table
    file.seek(0)
    return Delimited(file, dialect)
