"""States of earlier releases, whose NetCDF calendars were read in other ways.

Each has taken the first 100 rows of readings.csv, as `export` writes them. 35d043d saved those
`in_days`, and without cftime the one `as_stored`; 50782e7 saved the one `since_1970`.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.cli.test_state import RELEASED
from tests.helpers.tables import notes

READINGS = pd.read_csv(RELEASED / "readings.csv", index_col=0)
FLAGS = ["graph", "in.nc", "--degree", 2]


def export(calendar, start, stop):
    hours = 24.0 * (40 + np.arange(start, stop))
    time = ("time", hours, {"units": "hours since 2032-01-01", "calendar": calendar})
    flow = (("time", "station"), READINGS.to_numpy()[start:stop])
    data = xr.Dataset({"flow": flow}, {"time": time, "station": list(READINGS)})
    data.to_netcdf("in.nc", engine="h5netcdf")


@pytest.mark.parametrize(
    ("calendar", "counted", "start"),
    [
        ("noleap", "in_days", 0),
        ("noleap", "as_stored", 60),
        ("noleap", "as_stored", 100),
        ("360_day", "in_days", 0),
        ("360_day", "since_1970", 0),
        ("360_day", "since_1970", 100),
    ],
)
def test_it_goes_on_to_the_graph_of_one_run(run, calendar, counted, start):
    shutil.copy(RELEASED / f"{calendar}_{counted}.state", "state.pt")
    for rows, new in [((start, 120), 20), ((110, 160), 40)]:
        export(calendar, *rows)
        output = run(*FLAGS, "--state", "state.pt")
        assert f"{new} steps are new" in output.out
        assert not [note for note in notes(output) if "left out" in note]
    nightly = np.load("adjacency.npy")
    run("graph", RELEASED / "readings.csv", "--degree", 2)
    np.testing.assert_allclose(nightly, np.load("adjacency.npy"), 1e-5)


def test_days_since_an_unknown_start_are_refused_with_the_way_out(run, capsys):
    shutil.copy(RELEASED / "noleap_in_days.state", "state.pt")
    export("noleap", 60, 160)
    with pytest.raises(SystemExit):
        run(*FLAGS, "--state", "state.pt")
    assert "give a file that starts where its first one did" in capsys.readouterr().err
    assert Path("state.pt").read_bytes() == (RELEASED / "noleap_in_days.state").read_bytes()
