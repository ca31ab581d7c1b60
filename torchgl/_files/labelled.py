"""Formats that name their own axes: NetCDF and xarray's objects, and EDF and BDF recordings."""

import datetime
import io
import warnings
from collections import Counter
from contextlib import suppress
from importlib.util import find_spec
from typing import IO, Any

import numpy as np
import pandas as pd

from torchgl._core.warning import warn
from torchgl._files.binary import Key, chosen, hdf5, library
from torchgl._files.cells import as_cell
from torchgl._files.columns import shown
from torchgl._files.header import TIME_NAME
from torchgl._files.source import Dialect


def hdf5_or_netcdf(file: IO[bytes], key: Key, dialect: Dialect) -> pd.DataFrame | np.ndarray:
    """As NetCDF if it names its dimensions, and where that fails, as the arrays that it holds."""
    with library("h5py", "HDF5").File(file, "r") as root:
        scales = (part.attrs.get("CLASS") == b"DIMENSION_SCALE" for part in root.values())
        names_dimensions = "_NCProperties" in root.attrs or any(scales)
    file.seek(0)
    if not names_dimensions:
        return hdf5(file, key, dialect)
    try:
        return netcdf(file, key, dialect)
    except (ValueError, ImportError, KeyError, AttributeError) as error:
        file.seek(0)
        try:
            array = hdf5(file, key, dialect)
        except ValueError:
            raise error from None
        warn(
            "the file's dimensions give no series, so its array is read as it is stored, with "
            "time on the first axis, and with no names, times, scale or fill value. As NetCDF: "
            + str(error).strip().splitlines()[0]
        )
        return array


def netcdf(file: IO[bytes], key: Key, dialect: Dialect) -> pd.DataFrame:
    xarray = library("xarray", "NetCDF")
    classic = file.read(3) == b"CDF"
    library("scipy.io" if classic else "h5netcdf", "NetCDF")
    file.seek(0)
    if classic:  # SciPy reads it whole, and closes what it is given
        content = file.read(int(min(dialect.max_bytes, 2**62)) + 1)
        dialect.check_size(len(content), "the file")
        with xarray.open_dataset(io.BytesIO(content), engine="scipy", decode_times=False) as data:
            return from_xarray(_with_dates(data, xarray), key, dialect)
    with xarray.open_datatree(file, engine="h5netcdf", decode_times=False) as tree:
        data, key = _group(tree, key)
        return from_xarray(_with_dates(data, xarray), key, dialect)


def _group(tree: Any, key: Key) -> tuple[Any, Key]:
    """The dataset that has the readings, and their key within it."""
    if isinstance(key, str) and "/" in key:
        path, _, name = key.rpartition("/")
        return tree[path or "/"].to_dataset(), name
    paths = [
        f"{node.path.rstrip('/')}/{name}".lstrip("/")
        for node in tree.subtree
        for name, variable in node.data_vars.items()
        if variable.ndim and variable.dtype.kind in "biuf" and key in (None, name)
    ]
    groups = {path.rpartition("/")[0] for path in paths}
    if not groups or "" in groups:
        return tree.to_dataset(), key
    if len(groups) > 1:
        chosen(paths, None, "variable")  # which refuses, and lists them
    return tree[groups.pop()].to_dataset(), key


def _with_dates(data: Any, xarray: Any) -> Any:
    try:
        return xarray.decode_cf(data, decode_timedelta=False)
    except ValueError:
        needs = "" if find_spec("cftime") else "; for other calendars, pip install cftime"
        warn(f"the file's times are read as numbers, as their units give no dates{needs}")
        return data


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
            valid = {name: _valid(own, dialect) for name, own in usable.items()}
            array = data.assign(valid)[list(usable)].squeeze(drop=True).to_dataarray("variable")
        else:
            name = chosen(wide if key is None else list(usable), key, "variable")
            array = _valid(usable.pop(name), dialect)
            if usable and key is None:
                warn(
                    f"read the variable {name!r}, and left out {shown(list(usable))}; to read "
                    "those as nodes, drop it in xarray and pass the Dataset to read_series"
                )
    else:
        array = _valid(data, dialect)
    dialect.check_size(8 * array.size, "the table")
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
    if index.dtype.kind == "O" and hasattr(index[0], "calendar"):
        index = _from_calendar(list(index)).rename(str(time))
    return pd.DataFrame(values, index.astype(float) if index.dtype.kind in "iu" else index, names)


def _valid(array: Any, dialect: Dialect) -> Any:
    """With NaN outside the variable's own valid range, which xarray leaves to its users."""
    dialect.check_size(8 * array.size, "the variable", "select a part of it with xarray, or ")
    attributes, encoding = array.attrs, array.encoding
    stated = [attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)]
    limits = list(np.ravel(attributes.get("valid_range", stated)))
    if len(limits) != 2 or not all(isinstance(limit, np.number) for limit in limits):
        return array
    if np.isinf(limits).all() or limits[0] > limits[1]:
        return array
    given = [attributes[name] for name in attributes if str(name).startswith("valid_")]
    if np.asarray(given[0]).dtype.kind in "iu":  # if it is packed, they are of the stored numbers
        widened = np.array(limits, float) + np.multiply([-0.5, 0.5], "scale_factor" in encoding)
        limits = sorted(widened * encoding.get("scale_factor", 1) + encoding.get("add_offset", 0))
    low, high = np.array(limits, array.dtype if array.dtype.kind == "f" else float)
    if count := int((outside := (array < low) | (array > high)).sum()):
        warn(f"{count:,} values outside the valid range of {array.name!r} are read as missing")
    return array.where(~outside)


def _from_calendar(moments: list[Any]) -> pd.Index:
    """Dates, if the calendar's are all real ones, as with no leap days; or else days since 1970."""
    first = moments[0]
    if first.calendar not in ("360_day", "all_leap", "366_day"):
        with suppress(ValueError):
            return pd.Index(np.array([moment.isoformat() for moment in moments], "M8[us]"))
    warn(f"the calendar is {first.calendar}, so the times are read as its days since 1970")
    origin = first.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    return pd.Index([(moment - origin) / datetime.timedelta(1) for moment in moments])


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
    if values.dtype.kind != "f":
        return list(map(as_cell, values))
    short = [f"{value:.0f}" if value.is_integer() else f"{value:g}" for value in values]
    return short if len(set(short)) == len(short) else list(map(str, values))


def is_edf(start: bytes) -> bool:
    """The header gives its own length, which is 256 bytes and as many for each signal."""
    length = start[184:192].strip()
    signals = start[252:256].strip()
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
    with warnings.catch_warnings(record=True, action="always") as complaints:
        recording = (edfio.read_bdf if content[0] == 255 else edfio.read_edf)(content)
    if complaints and content[236:244].strip() != b"-1":  # which says that the length is open
        warn(f"the recording may have been cut short: {complaints[-1].message}")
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
