"""What NetCDF, HDF5 and EDF files say about their own values."""

import edfio
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.files.test_exports import TABLE, TIMES, assert_is_table
from torchgl.data import read_series

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def data():
    coordinates = {"time": TIMES, "station": list("abc")}
    return xr.Dataset({"flow": (("time", "station"), TABLE.to_numpy(copy=True))}, coordinates)


@pytest.fixture
def saved(tmp_path):
    def save(data, **options):
        data.to_netcdf(tmp_path / "in.nc", engine="h5netcdf", **options)
        return tmp_path / "in.nc"

    return save


def test_data_in_a_group(data, saved):
    path = saved(data, group="site/raw")
    for key in (None, "flow", "site/raw/flow", "/site/raw/flow"):
        assert_is_table(read_series(path, key=key))
    with pytest.raises(ValueError, match=r"key= one of \[.*'other/flow'"):
        read_series(saved(data, group="other", mode="a"))


def test_hdf5_with_a_single_dimension_scale(tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file["x"], file["seconds"] = TABLE.to_numpy(), np.arange(40)
        file["seconds"].make_scale()
        file["x"].dims[0].attach_scale(file["seconds"])
    with pytest.warns(UserWarning, match="read as it is stored"):
        np.testing.assert_allclose(read_series(tmp_path / "in.h5").values, TABLE, 1e-6)


def test_variables_that_are_left_out_are_named(data, saved):
    with pytest.warns(UserWarning, match="read the variable 'flow', and left out rain"):
        assert_is_table(read_series(saved(data.assign(rain=("time", np.arange(40.0))))))


@pytest.mark.parametrize(
    ("attributes", "encoding"),
    [
        ({"valid_range": [7.0, 11.0]}, {}),
        ({"valid_min": np.float32(7), "valid_max": np.float32(11)}, {"dtype": "f4"}),
        ({"valid_range": [20, 60]}, {"dtype": "i2", "scale_factor": 0.1, "add_offset": 5.0}),
    ],
)
def test_values_outside_the_valid_range_are_missing(data, saved, attributes, encoding):
    data.flow.attrs, data.flow.encoding = attributes, encoding | {"_FillValue": -99}
    with pytest.warns(UserWarning, match="outside the valid range of 'flow'"):
        assert_is_table(read_series(saved(data)), TABLE.where((TABLE >= 7) & (TABLE <= 11)))


def test_other_calendars_go_on_from_file_to_file(data, saved):
    def times(calendar, since):
        units = {"units": f"days since {since}", "calendar": calendar}
        return read_series(saved(data.assign(time=("time", np.arange(40), units)))).times

    real = pd.date_range("2032-02-01", periods=41)
    assert list(times("noleap", "2032-02-01")) == list(real.drop("2032-02-29"))
    with pytest.warns(UserWarning, match="calendar is 360_day"):
        assert list(times("360_day", "1971-02-01")) == list(range(390, 430))


@pytest.mark.parametrize("ids", [[6335021.0, 6335022.0, 7.0], [48.1234561, 48.1234562, 0.5]])
def test_ids_that_are_floats_stay_apart(data, ids):
    assert list(map(float, read_series(data.assign(station=ids)).names)) == ids


def test_half_a_recording(tmp_path):
    signals = [edfio.EdfSignal(TABLE[name].to_numpy(), 2, label=name) for name in TABLE]
    edfio.Edf(signals).write(path := tmp_path / "in.edf")
    assert len(read_series(path).values) == 40
    path.write_bytes(path.read_bytes()[:-120])
    with pytest.warns(UserWarning, match="cut short.*20.*10"):
        assert len(read_series(path).values) == 20
