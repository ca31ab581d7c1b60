"""Formats that name their own axes: NetCDF and xarray's objects, and EDF and BDF recordings."""

import datetime
import io
from collections import Counter
from contextlib import suppress
from typing import IO, Any

import numpy as np
import pandas as pd

from torchgl._core.caller import warn
from torchgl._files.binary import Key, chosen, library
from torchgl._files.cells import as_cell
from torchgl._files.columns import shown
from torchgl._files.header import TIME_NAME
from torchgl._files.source import Dialect


def is_netcdf(file: IO[bytes]) -> bool:
    """Whether an HDF5 file is one, which has arrays that stand for its dimensions."""
    with library("h5py", "HDF5").File(file, "r") as root:
        scales = (part.attrs.get("CLASS") == b"DIMENSION_SCALE" for part in root.values())
        return "_NCProperties" in root.attrs or any(scales)


def netcdf(file: IO[bytes], key: Key, dialect: Dialect) -> pd.DataFrame:
    xarray, classic = library("xarray", "NetCDF"), file.read(3) == b"CDF"
    library("scipy.io" if classic else "h5netcdf", "NetCDF")
    file.seek(0)
    if classic:  # SciPy reads it whole, and closes what it is given
        dialect.check_size(
            len(content := file.read(int(min(dialect.max_bytes, 2**62)) + 1)), "the file"
        )
        file = io.BytesIO(content)
    engine = "scipy" if classic else "h5netcdf"
    with xarray.open_dataset(file, engine=engine, decode_times=False) as data:
        try:
            data = xarray.decode_cf(data, decode_timedelta=False)
        except ValueError:
            warn("the file's calendar is not the usual one, so its times are read as numbers")
        return from_xarray(data, key, dialect)


def is_xarray(given: object) -> bool:
    return hasattr(given, "dims") and hasattr(given, "coords")


def from_xarray(data: Any, key: Key, dialect: Dialect) -> pd.DataFrame:
    """A row for each step of the dimension of time, and a node for each cell of the others."""
    time = _time_dimension(data)
    if hasattr(data, "data_vars"):
        bounds = {own.attrs.get("bounds") for own in data.variables.values()}
        usable = {
            str(name): own
            for name, own in data.data_vars.items()
            if time in own.dims and own.dtype.kind in "biuf" and name not in bounds
        }
        wide = [name for name, own in usable.items() if own.size > own.sizes[time]]
        if key is None and usable and not wide:  # each variable is a node
            array = data[list(usable)].squeeze(drop=True).to_array("variable")
        else:
            array = usable[chosen(wide if key is None else list(usable), key, "variable")]
    else:
        array = data
    dialect.check_size(8 * array.size, "the variable", "select a part of it with xarray, or ")
    others = [dim for dim in array.dims if dim != time]
    telling = [dim for dim in others if array.sizes[dim] > 1]
    labels = [_labels(data, array, dim) for dim in telling]
    if len(telling) > 1:
        warn(f"the variable is a grid over {' and '.join(map(str, telling))}; each cell is a node")
        labels = [
            [f"{dim}={label}" for label in own] for dim, own in zip(telling, labels, strict=True)
        ]
    names = list(map(" ".join, pd.MultiIndex.from_product(labels or [[str(array.name or 0)]])))
    values = array.transpose(time, *others).to_numpy().reshape(array.sizes[time], -1)
    if time not in array.coords:
        return pd.DataFrame(values, columns=names)
    index = pd.Index(array[time].to_numpy(), name=str(time))
    if index.dtype.kind == "O" and hasattr(index[0], "calendar"):  # such as one of 360 days
        index = pd.Index(
            [(day - index[0]) / datetime.timedelta(1) for day in index], name=str(time)
        )
    return pd.DataFrame(values, index.astype(float) if index.dtype.kind in "iu" else index, names)


def _time_dimension(data: Any) -> Any:
    dims = list(data.dims)
    dated = [dim for dim in dims if dim in data.coords and data[dim].dtype.kind == "M"]
    marked = [dim for dim in dims if dim in data.coords and data[dim].attrs.get("axis") == "T"]
    named = [dim for dim in dims if TIME_NAME.search(str(dim))]
    for found in (dated, marked, named):
        if len(found := [dim for dim in found if data.sizes[dim] > 1]) == 1:
            return found[0]
    raise ValueError(
        f"expected one dimension of time, got {dims}; in xarray, rename it to 'time' and select "
        "one value of any other time"
    )


def _labels(data: Any, array: Any, dim: Any) -> list[str]:
    """The stations' names if the file has them, or else the dimension's own values."""
    variables = data.variables if hasattr(data, "data_vars") else data.coords
    along = [own for own in variables.values() if own.dims == (dim,)]
    ids = [own for own in along if own.attrs.get("cf_role") == "timeseries_id"]
    words = [own for own in along if own.dtype.kind in "USO"] if dim not in array.coords else []
    values = [*ids, *words, array[dim]][0].to_numpy()
    return [f"{value:g}" if isinstance(value, np.floating) else as_cell(value) for value in values]


def is_edf(start: bytes) -> bool:
    """The header gives its own length, which is 256 bytes and as many for each signal."""
    length, signals = start[184:192].strip(), start[252:256].strip()
    known = (
        start.startswith((b"0       ", b"\xffBIOSEMI")) and length.isdigit() and signals.isdigit()
    )
    return known and int(length) == 256 * (int(signals) + 1)


def edf(file: IO[bytes], key: Key, dialect: Dialect) -> pd.DataFrame:
    """The signals of one sampling rate, in their physical units. `key` picks the rate."""
    edfio = library("edfio", "EDF and BDF")
    dialect.check_size(4 * file.seek(0, io.SEEK_END), "the recording")
    file.seek(0)
    content = file.read()
    recording = (edfio.read_bdf if content[0] == 255 else edfio.read_edf)(content)
    signals = [signal for signal in recording.signals if signal.label != "Status"]  # of triggers
    rates = Counter(f"{signal.sampling_frequency:g}" for signal in signals)
    rate = chosen(
        list(rates),
        max(rates, key=rates.__getitem__, default=None) if key is None else key,
        "sampling rate",
    )
    kept = [signal for signal in signals if f"{signal.sampling_frequency:g}" == rate]
    if others := [
        signal.label for signal in recording.signals if all(signal is not s for s in kept)
    ]:
        hint = f"; key= takes another of {list(rates)}" if len(rates) > 1 else ""
        warn(f"read the signals at {rate} Hz, and left out {shown(others)}{hint}")
    if recording.reserved.endswith("+D"):
        warn("the recording may have pauses, and its parts are read as if they had none")
    values = np.stack([signal.data for signal in kept], 1)
    times = pd.to_timedelta(np.arange(len(values)) / kept[0].sampling_frequency, unit="s")
    with suppress(ValueError):  # if the date was taken out, times count from the start
        times = times + pd.Timestamp.combine(recording.startdate, recording.starttime)
    return pd.DataFrame(values, times.rename("time"), [signal.label for signal in kept])
