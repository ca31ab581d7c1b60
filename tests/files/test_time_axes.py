"""Times in all their forms, and formats that name their own axes."""

import edfio
import numpy as np
import pandas as pd
import pytest
import torch
import xarray

from tests.files.test_large import in_pieces
from torchgl.data import read_series

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TIMES = pd.date_range("2021-12-30 21:00", periods=200, freq="20min")
VALUES = np.random.default_rng(0).normal(20, 3, (200, 3)).round(2)
NAMES, END = ["n", "s", "w"], pd.Timedelta("20min")
FORMS = {
    "#YY,MM,DD,hh,mm": lambda t: f"{t:%Y,%m,%d,%H,%M}",
    "yr,mo,dy,hr,mn": lambda t: f"{t:%y,%m,%d,%H,%M}",
    "Tag,Monat,Jahr,Stunde,Minute": lambda t: f"{t:%d,%m,%Y,%H,%M}",
    "YEAR,DOY,HR,MIN": lambda t: f"{t:%Y,%j,%H,%M}",
    "vuosi,kk,pv,klo,m": lambda t: f"{t:%Y,%m,%d,%H,%M}",
    "span": lambda t: f"{t:%d.%m.%Y %H:%M} - {t + END:%d.%m.%Y %H:%M} (CET/CEST)",
    "interval": lambda t: f"{t.isoformat()}/{(t + END).isoformat()}",
    "slot": lambda t: f"{t:%Y-%m-%d %H:%M} to {t + END:%H:%M}",
    "when": lambda t: f"{t:%d %m %Y %H:%M}",
    "Time": lambda t: str(t.value // 10**6),
    "ts": lambda t: str(t.value // 10**3),
}


def lines(head, times=TIMES, values=VALUES):
    rows = zip(times, values, strict=True)
    return [f"{head},n,s,w", *(f"{FORMS[head](t)},{','.join(map(str, row))}" for t, row in rows)]


def assert_right(series, names=NAMES, times=TIMES):
    np.testing.assert_allclose(series.values, VALUES, atol=1e-3)
    assert (series.names, list(series.times)) == (names, list(times))


@pytest.mark.parametrize("head", FORMS)
@pytest.mark.parametrize("order", [1, -1])
def test_a_form_of_time_gives_dates_in_order(read, head, order):
    content = "\n".join(lines(head, TIMES[::order], VALUES[::order]))
    assert_right(read(content))
    hourly = pd.DataFrame(VALUES, TIMES).resample("1h").mean()
    np.testing.assert_allclose(read(content, resample="1h").values, hourly)


def test_parts_of_a_date_with_no_header(read):
    content = "\n".join(lines("#YY,MM,DD,hh,mm")[1:])
    assert_right(read(content), ["0", "1", "2"])
    assert_right(read(content, time=[0, 1, 2, 3, 4]), ["0", "1", "2"])


@pytest.mark.parametrize("spell", [lambda t: t.value // 10**9, lambda t: f"{t:%Y%m%d%H%M}"])
def test_digits_become_dates_for_resampling(read, spell):
    table = pd.DataFrame(VALUES, pd.Index(map(spell, TIMES), name="time"), NAMES)
    assert_right(read(table.to_csv(), resample="20min"))


@pytest.mark.parametrize("large", [False, True])
def test_with_no_header_a_node_keeps_its_number_when_another_is_empty(read, monkeypatch, large):
    if large:
        in_pieces(monkeypatch)
    table = pd.DataFrame(VALUES, TIMES).reindex(columns=[0, 9, 1, 2])
    with pytest.warns(UserWarning, match="no readings: 1"):
        assert_right(read(table.to_csv(header=False)), ["0", "2", "3"])


def test_a_title_of_numbers_is_left_out(read):
    rows = "\n".join(" ".join(map(str, [*row, *row])) for row in VALUES)
    with pytest.warns(UserWarning, match="left out line 1"):
        np.testing.assert_array_equal(read(f"12.5 48.2 640 m 3\n{rows}").values[:, :3], VALUES)


STATIONS = xarray.DataArray(VALUES.T, {"site": NAMES, "valid": TIMES}, name="warmth")


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_netcdf_is_read_by_its_named_dimensions(tmp_path, engine):
    xarray.Dataset({"warmth": STATIONS, "damp": 2 * STATIONS}).to_netcdf(
        path := tmp_path / "a", engine=engine
    )
    with pytest.raises(ValueError, match=r"pass key= one of \['.*', '.*'\]"):
        read_series(path)
    assert_right(read_series(path, key="warmth"))


@pytest.mark.filterwarnings("error")
def test_xarrays_objects():
    assert_right(read_series(STATIONS))
    assert_right(read_series(STATIONS.T.to_dataset()))
    assert_right(read_series(STATIONS.to_dataset("site")))
    with pytest.raises(ValueError, match="expected one dimension of time"):
        read_series(xarray.DataArray(VALUES, dims=["x", "y"]))


def test_each_cell_of_a_grid_is_a_node():
    grid = np.arange(200.0 * 6).reshape(2, 200, 3) ** 0.5
    with pytest.warns(UserWarning, match="a grid over lat and lon"):
        series = read_series(
            xarray.DataArray(grid, {"lat": [5, 5.5], "time": TIMES, "lon": [1, 2, 3]})
        )
    assert series.names[4] == "lat=5.5 lon=2"
    np.testing.assert_allclose(series.values[:, 4], grid[1, :, 1], 1e-6)


@pytest.mark.parametrize(
    ("file", "signal"), [(edfio.Edf, edfio.EdfSignal), (edfio.Bdf, edfio.BdfSignal)]
)
def test_a_recording_gives_the_signals_of_one_rate(tmp_path, file, signal):
    leads = [signal(lead, 50, label=name) for lead, name in zip(VALUES.T, NAMES, strict=True)]
    file([*leads, signal(np.arange(4.0), 1, label="pulse")]).write(path := tmp_path / "a")
    with pytest.warns(UserWarning, match="at 50 Hz, and left out pulse; key="):
        assert_right(read_series(path), times=pd.to_timedelta(np.arange(200) / 50, unit="s"))
    with pytest.warns(UserWarning, match="at 1 Hz"):
        torch.testing.assert_close(
            read_series(path, key=1).values[:, 0], torch.arange(4.0), atol=1e-3, rtol=0
        )
