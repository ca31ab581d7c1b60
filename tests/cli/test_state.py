"""`--state`: a reading is used once, or the run says that it was left out."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from tests.helpers.tables import NAMES, TABLE, TIMES, notes
from torchgl._cli import state_file

RELEASED = Path(__file__).parent / "released"  # by 012c2d9 and 35d043d; never make them anew


@pytest.fixture
def night(run):
    """Run the job on a table, and give its notes."""

    def on(table, *flags, timed=True):
        table.to_csv("part.csv", index=timed)
        return notes(run("graph", "part.csv", "--state", "state.pt", *flags))

    return on


@pytest.fixture
def assert_one_run_on(run):
    def check(table, *flags):
        nightly = np.load("adjacency.npy")
        table.to_csv("whole.csv")
        run("graph", "whole.csv", *flags)
        np.testing.assert_allclose(nightly, np.load("adjacency.npy"), rtol=1e-5)

    return check


def late(start, stop):
    """An export in which two sensors lack their last 12 hours."""
    table = TABLE[max(start, 0) : stop].copy()
    table.iloc[-12:, :2] = np.nan
    return table


@pytest.mark.parametrize("graph", ["smooth", "predictive"])
@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_released_state_goes_on_as_it_did_and_again_after_saving(run, graph, version):
    shutil.copy(RELEASED / f"{graph}_{version}.state", "state.pt")
    flags = ["--graph", graph, "--degree", 2, "--state", "state.pt"]
    for share, new in [(0.75, 20), (1, 40)]:
        output = run("graph", RELEASED / "readings.csv", *flags, "--share", share)
        assert f"{new} steps are new" in output.out
        assert not [note for note in notes(output) if "left out" in note]
    np.testing.assert_allclose(
        np.load("adjacency.npy"), np.load(RELEASED / f"{graph}_{version}.npy"), 1e-5
    )


def test_a_state_of_format_1_that_ran_ahead_says_so(night):
    saved, table = (
        torch.load(RELEASED / "smooth_v1.state"),
        pd.read_csv(RELEASED / "readings.csv", index_col=0),
    )
    saved["seen"]["time"] = pd.Timestamp("2036").value // 1000
    torch.save(saved, "state.pt")
    assert "left out 300 readings from before 2036-01-01" in night(table[100:], "--degree", 2)[0]


@pytest.mark.parametrize("timed", [True, False])
def test_empty_rows_for_the_days_to_come_are_not_taken(night, assert_one_run_on, timed):
    for stop in (200, 400, 600):
        month = TABLE.where(np.arange(600)[:, None] < np.full(6, stop))
        assert not night(month.astype(object).fillna("" if timed else "NA"), timed=timed)
    assert_one_run_on(TABLE)


def test_one_row_dated_years_ahead_is_left_out_and_named(night, assert_one_run_on):
    stray = TABLE[:1].set_axis(pd.DatetimeIndex(["2036-05-21"]))
    for start in (0, 200):
        (note,) = night(pd.concat([TABLE[start : start + 200], stray]))
        assert "left out 6 readings from 2036-05-21" in note
    assert not night(TABLE[400:])
    assert_one_run_on(TABLE)


def test_rows_after_a_long_pause_are_taken(night, assert_one_run_on):
    resumed = TABLE[300:].shift(freq="400D")
    assert night(TABLE[:300]) == night(resumed) == []
    assert_one_run_on(pd.concat([TABLE[:300], resumed]))


def test_a_night_that_is_fed_too_late_is_counted(night):
    assert night(TABLE[:200]) == night(TABLE[400:]) == night(TABLE[100:200]) == []
    (note,) = night(TABLE[150:450])
    assert f"left out 1,200 readings from {TIMES[200]} to {TIMES[399]}" in note
    assert "start another state" in note


def test_late_readings_are_counted_once_with_the_wait_that_saves_them(night):
    assert not night(late(0, 200))
    (note,) = night(late(100, 300))
    assert "left out 24 readings of 2 nodes" in note
    assert "--wait 12h" in note
    assert not night(late(100, 300))


@pytest.mark.parametrize("wait", ["12h", "12"])
@pytest.mark.parametrize("overlap", [48, "only the late ones"])
def test_with_wait_no_late_reading_is_lost(night, assert_one_run_on, overlap, wait):
    for start in (0, 200, 400):
        export = late(start - (48 if overlap == 48 else 12), start + 200)
        if start and overlap != 48:
            export.iloc[:12, 2:] = np.nan
        assert not night(export, "--wait", wait)
    assert_one_run_on(TABLE[:588])


def test_a_file_with_no_times_can_wait_too(night, assert_one_run_on):
    for stop in (200, 400):
        assert not night(late(0, stop), "--wait", 12, timed=False)
    assert_one_run_on(TABLE[:388])


def test_an_interval_that_had_not_ended_is_told_or_waited_for(night, assert_one_run_on):
    night(TABLE[:201], "--resample", "2h")
    (note,) = night(TABLE[100:401], "--resample", "120min")
    wait = re.search("--wait ([0-9a-z]+)", note)[1]
    Path("state.pt").unlink()
    for start, stop in [(0, 201), (100, 401), (401, 600)]:
        assert not night(TABLE[start:stop], "--resample", "2h", "--wait", wait)
    assert_one_run_on(TABLE[:598], "--resample", "2h")


def test_a_cycle_keeps_its_phase_between_runs(night, assert_one_run_on):
    flags = ["--period", 24, "--graph", "predictive"]
    night(TABLE[:200], *flags)
    assert "put in 5 steps" in night(TABLE[205:], *flags)[0]
    assert_one_run_on(TABLE.drop(TIMES[200:205]), *flags)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--resample 3h", "made with no --resample, and this run has 3h"),
        ("--period 24", "made with no --period, and this run has 24"),
        ("--detrend 12", "made with --detrend 0, and this run has 12"),
        ("--wait soon", "expected --wait to be a length of time such as 12h"),
    ],
)
def test_other_flags_are_refused(night, capsys, flags, message):
    night(TABLE[:200])
    before = Path("state.pt").read_bytes()
    with pytest.raises(SystemExit):
        night(TABLE, *flags.split())
    assert message in capsys.readouterr().err
    assert Path("state.pt").read_bytes() == before


def test_what_a_killed_run_left_is_cleared(night):
    Path(".state.pt.draft").write_bytes(b"half a state")
    night(TABLE)
    assert [path.name for path in Path().glob(".*")] in ([".state.pt.lock"], [])


@pytest.mark.slow
def test_a_second_run_waits_for_the_first(night, assert_one_run_on):
    night(TABLE[:200])
    shutil.copy("state.pt", "early.pt")
    night(TABLE[200:400])
    Path("state.pt").rename("later.pt")
    Path("early.pt").rename("state.pt")
    TABLE[400:].to_csv("last.csv")
    command = [sys.executable, "-m", "torchgl", "graph", "last.csv", "--state", "state.pt"]
    with state_file.locked(Path("state.pt")):
        second = subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        )
        assert "another run is using --state" in second.stderr.readline()
        Path("later.pt").replace("state.pt")  # as the first run ends
    second.communicate(timeout=300)
    assert second.returncode == 0
    assert_one_run_on(TABLE)


@pytest.mark.parametrize("graph", ["smooth", "predictive"])
@pytest.mark.parametrize("timed", [True, False])
def test_a_nightly_job_gets_the_graph_of_one_run(run, timed, graph):
    run("graph", "in.csv", "--graph", graph)
    whole, news = np.load("adjacency.npy"), []
    for start, stop in [(0, 200), (150 * timed, 400), (0, 400), (400 * timed, 600)]:
        TABLE[start:stop].to_csv("part.csv", index=timed)
        out, _ = run("graph", "part.csv", "--graph", graph, "--state", "jobs/state.pt")
        news += re.findall(r"(\d+) steps are new", out)
    assert news == ["200", "0", "200"]
    np.testing.assert_allclose(np.load("adjacency.npy"), whole, rtol=1e-5)


@pytest.mark.parametrize("clock", [True, False])
def test_times_that_start_afresh_in_each_file_are_told(run, clock):
    times = pd.date_range("2024-01-01", periods=300, freq="min").strftime("%H:%M:%S")
    times, told = pd.Index(times if clock else np.arange(300) / 2, name="time"), []
    for start, stop, first in [(0, 100, 0), (50, 150, 50), (150, 200, 150), (300, 600, 0)]:
        TABLE[start:stop].set_axis(times[first : first + stop - start]).to_csv("part.csv")
        _, err = run("graph", "part.csv", "--state", "state.pt")
        told.append("starts its times afresh" in err)
    assert told == [False, False, False, True]


def test_sensors_may_come_and_go_between_runs(run):
    TABLE[:300].drop(columns="f").to_csv("part.csv")
    run("graph", "part.csv", "--state", "state.pt", "--degree", "2")
    TABLE[300:].iloc[:, :0:-1].to_csv("part.csv")
    _, err = run("graph", "part.csv", "--state", "state.pt", "--degree", "2")
    assert "1 nodes are new, such as 'f'" in err
    assert "no readings in this file, such as '=1+1'" in err
    assert torch.load("graph.pt")["names"] == NAMES
    assert np.load("adjacency.npy").any(0).all()


def test_a_failed_save_leaves_the_old_state(run, monkeypatch, tmp_path):
    run("graph", "in.csv", "--share", "0.5", "--state", "state.pt")
    before, files = (tmp_path / "state.pt").read_bytes(), set(tmp_path.iterdir())

    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(SystemExit):
        run("graph", "in.csv", "--state", "state.pt")
    assert ((tmp_path / "state.pt").read_bytes(), set(tmp_path.iterdir())) == (before, files)


@pytest.mark.parametrize(("step", "rows"), [("1h", 1), ("15min", 4), ("15min", 1)])
@pytest.mark.parametrize("overlap", [0, 6])
@pytest.mark.parametrize("wait", [0, 2])
def test_the_hour_that_comes_twice_is_taken_twice(
    night, assert_one_run_on, step, rows, overlap, wait
):
    end = pd.Timestamp("2022-10-30 03:00", tz="UTC")
    times = pd.date_range(end=end, periods=81, freq=step)[:-1].tz_convert("Europe/Berlin")
    table = TABLE[:80].set_axis(times.tz_localize(None))
    night(table[:64], "--wait", wait)
    for start in range(64, 80, rows):
        said = night(table[start - overlap : start + rows], "--wait", wait)
        assert not [note for note in said if "left out" in note]
    night(table[-1:])
    assert_one_run_on(table)


def test_a_reading_that_was_revised_is_reported(night):
    night(TABLE[:100])
    (note,) = night(TABLE[99:100] + 1)
    assert "left out 6 readings at 2022-05-17 03:00:00 that differ" in note


def test_a_plotting_library_that_fails_costs_only_the_pictures(night, monkeypatch):
    monkeypatch.setattr("torchgl._cli.graph.find_spec", lambda name: True)
    monkeypatch.setattr("networkx.spring_layout", lambda graph, iterations: None)  # as an old one
    night(TABLE)
    assert Path("state.pt").exists()
    assert Path("graph.pt").exists()
    assert not Path("graph.png").exists()


def test_a_state_from_when_digits_were_read_as_numbers(night, assert_one_run_on, monkeypatch):
    table = TABLE.set_axis(TIMES.strftime("%Y%m%d%H%M").rename("time"))
    with monkeypatch.context() as earlier:
        earlier.setattr("torchgl._files.times._from_digits", lambda text: None)
        night(table[:300], "--wait", 200)
    assert state_file.load(Path("state.pt"), {"resample": None})["seen"]["kind"] == "numbers"
    assert not night(table[250:])
    assert_one_run_on(TABLE)


def test_a_state_that_counts_rows_goes_on_if_a_time_is_found(night, assert_one_run_on):
    night(TABLE[:300], "--time", False)
    night(TABLE)
    assert_one_run_on(TABLE)


def test_value_columns_are_matched_by_name(night, assert_one_run_on, capsys):
    long = TABLE.rename_axis(index="time", columns="node").stack().to_frame("u")
    long = long.assign(v=long.u.to_numpy()[::-1] * 10 + 50, w=1 - long.u)
    flags = ["--node", "node", "--value"]
    night(long[:1800], *flags, "u", "v")
    assert not night(long[1200:], *flags, "v", "u")
    with pytest.raises(SystemExit):
        night(long, *flags, "u", "w")
    assert "--value columns ['u', 'v'], and this run has ['u', 'w']" in capsys.readouterr().err
    assert_one_run_on(long, *flags, "u", "v")
