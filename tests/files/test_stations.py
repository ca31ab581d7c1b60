"""A folder with a file for each station, and several variables."""

import numpy as np
import pytest

from torchgl._cli import main
from torchgl.data import read_series

NAN = np.nan


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "stations").mkdir()
    (folder / "a.csv").write_text(
        "No,time,O3,CO,wind\n1,2024-01-01,1,2,NW\n2,2024-01-02,3,-200,N\n"
    )
    (folder / "b.csv").write_text("time;CO\n2024-01-03;7,5\n2024-01-02;-200\n")
    return folder


@pytest.mark.filterwarnings("error")
def test_a_variable_that_a_station_lacks_is_nan(folder):
    series = read_series(folder, value=["CO", "O3"], missing={"CO": -200})
    assert (series.names, series.features) == (["a", "b"], ["CO", "O3"])
    assert list(series.times.day) == [1, 2, 3]
    expected = [[[2, 1], [NAN, NAN]], [[NAN, 3], [NAN, NAN]], [[NAN, NAN], [7.5, NAN]]]
    np.testing.assert_array_equal(series.values, expected)


def test_one_variable_and_the_other_options(folder):
    series = read_series(folder, value="CO", missing={"a": -200}, columns=["b", "a"])
    assert (series.names, series.features) == (["b", "a"], None)
    np.testing.assert_array_equal(series.values, [[NAN, 2], [-200, NAN], [7.5, NAN]])
    series = read_series(folder, value=["O?", "CO"], missing=-200, exclude="b", resample="7D")
    assert series.features == ["O3", "CO"]
    np.testing.assert_array_equal(series.values, [[[2, 2]]])


def test_what_is_not_there_is_named(folder):
    with pytest.raises(ValueError, match="a column of numbers in some file, got 'NO2'"):
        read_series(folder, value=["CO", "NO2"])
    with pytest.warns(UserWarning, match="no readings: '?b"):
        assert read_series(folder, value="O3").names == ["a"]


@pytest.mark.filterwarnings("error")
def test_an_empty_column_and_a_column_of_labels_are_no_news(folder):
    rows = [f"2024-01-{day:02},,{day},{'NS'[day % 2]}" for day in range(1, 29)]
    (folder / "a.csv").write_text("\n".join(["time,CO,O3,wind", *rows]))
    (folder / "b.csv").write_text("\n".join(["time,O3,CO,wind", *rows]))
    assert read_series(folder, value=["O3", "CO"]).values[:, 1, 0].isnan().all()


def test_long_form_names_its_features(tmp_path):
    (tmp_path / "long.csv").write_text("time,site,x,y\n2024-01-01,a,1,2\n2024-01-01,b,3,4\n")
    assert read_series(tmp_path / "long.csv", node="site", value=["y", "x"]).features == ["y", "x"]


@pytest.mark.slow
def test_the_command_gives_edges_to_a_station_with_no_ozone(shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "stations").mkdir()
    for k, path in enumerate(sorted((shared / "data" / "beijing_stations").iterdir())):
        text = "\n".join(path.read_text().splitlines()[:500])
        (folder / f"s{k}.csv").write_text(text.replace('"O3"', '"other"') if k == 0 else text)
    main(["graph", "stations", "--value", "PM2.5", "O3", "--degree", "3"])
    assert np.load("adjacency.npy").any(1).all()
