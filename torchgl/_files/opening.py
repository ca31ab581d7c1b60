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
from typing import IO, Any, cast

import numpy as np
import pandas as pd

from torchgl._files import binary, edf, hdf5, json_records, netcdf, unsupported
from torchgl._files.dataframe import Frame
from torchgl._files.delimited import Delimited
from torchgl._files.source import Dialect, Source

BLOCK_BYTES = 2**22
PACKED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
BINARY: dict[bytes, Callable[..., Any]] = {
    b"PAR1": binary.parquet,
    b"ARROW1": binary.feather,
    b"\x89HDF": netcdf.hdf5_or_netcdf,
    b"CDF\x01": netcdf.netcdf,
    b"CDF\x02": netcdf.netcdf,
    b"MATLAB 7.3": hdf5.hdf5,
    b"MATLAB 5": binary.mat,
    b"\x93NUMPY": binary.npy,
    b"\xd0\xcf\x11\xe0": binary.excel,
}
ZIP = b"PK\3\4"
UNPACKING = (gzip.GzipFile, bz2.BZ2File, lzma.LZMAFile, zipfile.ZipExtFile)
DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, gzip.BadGzipFile)


@contextmanager
def opened(given: Any, key: binary.Key, dialect: Dialect) -> Iterator[Source | np.ndarray]:
    """A table as a source, or a bare array. The caller's own file is left open."""
    with ExitStack() as stack:
        if isinstance(given, str | os.PathLike):
            given = stack.enter_context(Path(given).expanduser().open("rb"))
        if isinstance(given, pd.DataFrame):
            content = given
        elif netcdf.is_xarray(given):
            content = netcdf.from_xarray(given, key, dialect)
        elif hasattr(given, "read"):
            content = _from_file(_seekable(given, dialect, stack), key, dialect, stack)
        else:
            raise TypeError(
                "expected a path, an open file or a DataFrame, or one of xarray's objects, got "
                f"{type(given).__name__}"
            )
        if isinstance(content, np.ndarray) and content.dtype.names:
            content = pd.DataFrame(content)
        yield Frame(content, dialect) if isinstance(content, pd.DataFrame) else content


def _seekable(file: Any, dialect: Dialect, stack: ExitStack) -> IO[bytes]:
    """Text, a pipe, or a file that has been read in part goes to a temporary file first."""
    is_binary = isinstance(file, io.BufferedReader | io.BytesIO)
    if is_binary and file.seekable() and file.tell() == 0:
        return cast(IO[bytes], file)
    copy = stack.enter_context(tempfile.SpooledTemporaryFile(BLOCK_BYTES))  # noqa: SIM115
    while block := file.read(BLOCK_BYTES):
        copy.write(block.encode() if isinstance(block, str) else block)
        dialect.check_size(copy.tell(), "the file")
    copy.seek(0)
    return copy


def _from_file(file: IO[bytes], key: binary.Key, dialect: Dialect, stack: ExitStack) -> Any:
    """A source, a DataFrame or an array."""
    try:
        file, key = _unpacked(file, key, dialect, stack)
        read = _binary_reader(file)
    except (*DAMAGE, OSError, NotImplementedError, RuntimeError) as error:
        raise ValueError(f"expected a whole compressed file, got a damaged one: {error}") from error
    if read is None:
        return _from_text(file, key, dialect)
    try:
        file.seek(0)
        return read(file, key, dialect)
    except (ValueError, ImportError, MemoryError):
        raise
    except Exception as error:  # Each library has errors of its own.
        kind = read.__name__.replace("_", " ")
        raise ValueError(f"cannot read this {kind} file, which may be damaged: {error}") from error


def _unpacked(
    file: IO[bytes], key: binary.Key, dialect: Dialect, stack: ExitStack
) -> tuple[IO[bytes], binary.Key]:
    """The content of a compressed file, or else the file. A zip archive uses up the key."""
    start = _first_bytes(file)
    unpack = _by_signature(PACKED, start)
    if unpack is not None:
        file = stack.enter_context(unpack(file))
    elif start.startswith(ZIP) and _binary_reader(file) is None:
        archive = stack.enter_context(zipfile.ZipFile(file))
        name = binary.pick(_members(archive), key, "file in the archive")
        file = stack.enter_context(archive.open(name))
        key = None
    else:
        return file, key
    # It is read through once, so that a damaged or huge one is refused before any work.
    while file.read(BLOCK_BYTES):
        dialect.check_size(file.tell(), "the unpacked file")
    return file, key


def _binary_reader(file: IO[bytes]) -> Callable[..., Any] | None:
    """The function that reads the file's format, or None for text and for a plain archive."""
    start = _first_bytes(file)
    if edf.is_edf(start):
        return edf.edf
    if not start.startswith(ZIP):
        return _by_signature(BINARY, start)
    with zipfile.ZipFile(file) as archive:
        names = _members(archive)
    if "[Content_Types].xml" in names:
        return binary.excel
    if all(name.endswith(".npy") for name in names):
        return binary.npz
    return None


def _from_text(file: IO[bytes], key: binary.Key, dialect: Dialect) -> Source | pd.DataFrame:
    start = _first_bytes(file)
    advice = unsupported.advice_for_start(start)
    if advice:
        raise ValueError(f"expected a table, but {advice}")
    if key is not None:
        raise ValueError("expected key= only for a file of several sheets, arrays or files")
    if not isinstance(file, UNPACKING):  # Its size is checked, and seeking would unpack it again.
        dialect.check_size(file.seek(0, os.SEEK_END), "the file")
    if json_records.may_be_json(start):
        table = json_records.read(file, dialect)
        if table is not None:
            return table
    file.seek(0)
    return Delimited(file, dialect)


def _first_bytes(file: IO[bytes]) -> bytes:
    file.seek(0)
    start = file.read(256)
    file.seek(0)
    return start


def _by_signature(
    functions: dict[bytes, Callable[..., Any]], start: bytes
) -> Callable[..., Any] | None:
    for signature, function in functions.items():
        if start.startswith(signature):
            return function
    return None


def _members(archive: zipfile.ZipFile) -> list[str]:
    """The files of an archive, without its folders and what macOS adds."""
    return [name for name in archive.namelist() if not re.search("/$|^__MACOSX", name)]
