"""NetCDF files and xarray's objects, which name their own axes."""

import datetime
import io
from contextlib import suppress
from importlib.util import find_spec
from itertools import product
from typing import IO, Any

import numpy as np
import pandas as pd

from torchgl._core.checks.warning import warn
from torchgl._files.binary import Key, library, pick
from torchgl._files.cells import as_cell
from torchgl._files.columns import list_names
from torchgl._files.hdf5 import hdf5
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
    is_classic = file.read(3) == b"CDF"
    library("scipy.io" if is_classic else "h5netcdf", "NetCDF")
    file.seek(0)
    if is_classic:  # SciPy reads it whole, and closes what it is given.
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
    paths = []
    for node in tree.subtree:
        for name, variable in node.data_vars.items():
            is_array_of_numbers = variable.ndim > 0 and variable.dtype.kind in "biuf"
            if is_array_of_numbers and key in (None, name):
                paths.append(f"{node.path.rstrip('/')}/{name}".lstrip("/"))
    groups = {path.rpartition("/")[0] for path in paths}
    if not groups or "" in groups:
        return tree.to_dataset(), key
    if len(groups) > 1:
        pick(paths, None, "variable")  # This refuses the file, and lists its variables.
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
        array = _readings_of_dataset(data, time, key, dialect)
    else:
        array = _within_valid_range(data, dialect)
    dialect.check_size(8 * array.size, "the table")
    others = [dim for dim in array.dims if dim != time]
    names = _node_names(data, array, [dim for dim in others if array.sizes[dim] > 1])
    values = array.transpose(time, *others).to_numpy().reshape(array.sizes[time], -1)
    if time not in array.coords:
        return pd.DataFrame(values, columns=names)

    index = pd.Index(array[time].to_numpy(), name=str(time))
    if index.dtype.kind == "O" and hasattr(index[0], "calendar"):
        index = _from_calendar(list(index)).rename(str(time))
    elif index.dtype.kind in "iu":
        index = index.astype(float)
    return pd.DataFrame(values, index, names)


def _readings_of_dataset(data: Any, time: Any, key: Key, dialect: Dialect) -> Any:
    """One variable that has several nodes, or if there is none, each variable as a node."""
    bounds = {variable.attrs.get("bounds") for variable in data.variables.values()}
    usable = {}
    for name, variable in data.data_vars.items():
        if time in variable.dims and variable.dtype.kind in "biuf" and name not in bounds:
            usable[str(name)] = variable
    with_nodes = [name for name, variable in usable.items() if variable.size > data.sizes[time]]

    if key is not None:
        return _within_valid_range(usable[pick(list(usable), key, "variable")], dialect)
    if usable and not with_nodes:
        valid = {name: _within_valid_range(variable, dialect) for name, variable in usable.items()}
        return data.assign(valid)[list(usable)].squeeze(drop=True).to_dataarray("variable")
    name = pick(with_nodes, None, "variable")
    array = _within_valid_range(usable.pop(name), dialect)
    if usable:
        warn(
            f"read the variable {name!r}, and left out {list_names(list(usable))}; to read "
            "those as nodes, drop it in xarray and pass the Dataset to read_series"
        )
    return array


def _node_names(data: Any, array: Any, dims: list[Any]) -> list[str]:
    """A name for each cell of these dimensions."""
    if not dims:
        return [str(array.name or 0)]
    if len(dims) == 1:
        return _labels(data, array, dims[0])
    warn(f"the variable is a grid over {' and '.join(map(str, dims))}; each cell is a node")
    labels = [[f"{dim}={label}" for label in _labels(data, array, dim)] for dim in dims]
    return list(map(" ".join, product(*labels)))


def _within_valid_range(array: Any, dialect: Dialect) -> Any:
    """The variable with NaN outside its stated valid range, which xarray leaves to its users."""
    dialect.check_size(8 * array.size, "the variable", "select a part of it with xarray, or ")
    attributes = array.attrs
    stated = [attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)]
    limits = list(np.ravel(attributes.get("valid_range", stated)))
    if len(limits) != 2 or not all(isinstance(limit, np.number) for limit in limits):
        return array
    if np.isinf(limits).all() or limits[0] > limits[1]:
        return array

    given = [attributes[name] for name in attributes if str(name).startswith("valid_")]
    if np.asarray(given[0]).dtype.kind in "iu":
        # Whole limits are of the stored numbers. Half a step more allows for rounding.
        stored = np.array(limits, float)
        if "scale_factor" in array.encoding:
            stored = (stored + np.array([-0.5, 0.5])) * array.encoding["scale_factor"]
        limits = sorted(stored + array.encoding.get("add_offset", 0))
    low, high = np.array(limits, array.dtype if array.dtype.kind == "f" else float)
    is_outside = (array < low) | (array > high)
    count = int(is_outside.sum())
    if count:
        warn(f"{count:,} values outside the valid range of {array.name!r} are read as missing")
    return array.where(~is_outside)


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
    for candidates in (dated, marked, named):
        found = [dim for dim in candidates if data.sizes[dim] > 1]
        if len(found) == 1:
            return found[0]
    raise ValueError(
        f"expected one dimension of time, got {dims}; in xarray, rename it to 'time' and select "
        "one value of any other time"
    )


def _labels(data: Any, array: Any, dim: Any) -> list[str]:
    """The stations' names if the file has them, or else the dimension's own values."""
    variables = data.variables if hasattr(data, "data_vars") else data.coords
    along = [variable for variable in variables.values() if variable.dims == (dim,)]
    ids = [variable for variable in along if variable.attrs.get("cf_role") == "timeseries_id"]
    words = [variable for variable in along if variable.dtype.kind in "USO"]
    if ids:
        values = ids[0].to_numpy()
    elif words and dim not in array.coords:
        values = words[0].to_numpy()
    else:
        values = array[dim].to_numpy()
    if values.dtype.kind != "f":
        return list(map(as_cell, values))
    short = [f"{value:.0f}" if value.is_integer() else f"{value:g}" for value in values]
    return short if len(set(short)) == len(short) else list(map(str, values))
