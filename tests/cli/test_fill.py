"""`torchgl fill`."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from tests.filling.test_estimates import with_gaps
from tests.helpers.streams import stream
from torchgl import fill_gaps
from torchgl._cli import fill
from torchgl._plot import gaps as pictures

NAMES = ["=1+1", "a $b$", *"cdefgh"]
HOURS = pd.date_range("2024", periods=200, freq="h", name="time")
TRUTH = pd.DataFrame(50 + 5 * stream(200, 8).numpy(), HOURS, NAMES).round(9)
GAPS = TRUTH.mask(with_gaps(stream(200, 8)).isnan().numpy())
GAPS.iloc[0] = TRUTH.iloc[0]
GAPS.iloc[100:140, 1] = np.nan


@pytest.fixture(autouse=True)
def file(run, monkeypatch):
    monkeypatch.setattr(fill, "find_spec", lambda name: None)
    GAPS.to_csv("in.csv")


def read(name):
    return pd.read_csv(name, index_col=0, parse_dates=True, float_precision="round_trip")


@pytest.mark.parametrize("causal", [False, True])
def test_it_writes_what_the_function_gives_under_the_files_names_and_times(run, causal):
    out = run("fill", "in.csv", "--out", "new", *["--causal"] * causal).out
    filled, std = fill_gaps(GAPS, causal=causal, return_std=True)
    for name, expected in [("new/filled.csv", filled), ("new/std.csv", std)]:
        assert list(read(name)) == ["'=1+1", *NAMES[1:]]
        assert read(name).index.equals(HOURS)
        np.testing.assert_allclose(read(name), expected, atol=1e-3)
    np.testing.assert_array_equal(np.where(GAPS.isna(), np.nan, read("new/filled.csv")), GAPS)
    assert f"Filled {GAPS.isna().sum().sum()} readings" in out
    assert ("last reading" in out) == causal


def test_the_error_that_it_tells_is_about_the_true_one(run):
    out = run("fill", "in.csv").out
    ours, theirs, inside = map(float, re.search(r"([\d.]+) +([\d.]+) +(\d+)%\n", out).groups())
    for told, filled in [(ours, read("filled.csv")), (theirs, GAPS.interpolate())]:
        true = np.abs(filled.to_numpy() - TRUTH.to_numpy())[GAPS.isna()].mean()
        assert 0.7 * true < told < 1.5 * true
    assert 80 < inside < 98


def test_the_flags_reach_the_estimates(run):
    GAPS.fillna(-200).to_csv("in.csv")
    flags = ["--missing", -200, "--columns", "[ac]*", "--limit", 3, "--period", 0]
    flags += ["--bounds", "49,-inf", 51]
    out = run("fill", "in.csv", *flags).out
    estimates = read("filled.csv")[GAPS.iloc[:, 1:3].isna()]
    assert estimates.min().iloc[0] == 49 > estimates.min().iloc[1]
    assert estimates.max(axis=None) == 51
    assert f"left {read('std.csv').isna().sum().sum()} open beyond --limit" in out
    assert read("filled.csv").iloc[103:137, 0].isna().all()


def test_a_list_of_bounds_may_start_with_a_negative_one(run):
    run("fill", "in.csv", "--columns", "c", "d", "--bounds", "-9,70", "none")
    assert read("filled.csv").d[GAPS.d.isna()].eq(70).all()


def test_several_variables_come_back_in_long_form(run):
    long = pd.DataFrame({"low": GAPS.stack(), "@high": 1000 * TRUTH.stack()})
    long.rename_axis(["time", "site"]).to_csv("in.csv")
    out = run("fill", "in.csv", "--node", "site", "--value", "low", "@high").out
    filled = read("filled.csv")
    assert list(filled) == ["node", "low", "'@high"]
    assert filled.node[:8].tolist() == ["'=1+1", *NAMES[1:]]
    assert np.abs(filled.low - filled["'@high"] / 1000).mean() < 0.1
    assert re.search(r"^low +[\d.]+ ", out, re.MULTILINE)
    assert "nan" not in out


def test_the_picture_shows_the_longest_gap_with_its_interval(run, monkeypatch):
    monkeypatch.setattr(fill, "find_spec", lambda name: True)
    run("fill", "in.csv")
    assert pyplot.imread("filled.png").std() > 0.05
    values, filled, std = (
        frame.to_numpy() for frame in (GAPS, read("filled.csv"), read("std.csv"))
    )
    ax = pictures.longest(values, filled, std, NAMES, np.arange(200)).axes[0]
    assert re.fullmatch(r"a \$b\$: a gap of 4\d steps", ax.get_title("left"))
    corners = np.concatenate([path.vertices for path in ax.collections[0].get_paths()])
    band = sorted({y for x, y in corners if x == 120})
    assert band == pytest.approx(filled[120, 1] + 1.645 * std[120, 1] * np.array([-1, 1]))


def test_a_complete_file_is_copied_and_leaves_no_old_picture(run):
    TRUTH.to_csv("in.csv", index=False)
    Path("filled.png").touch()
    assert "No reading is missing" in run("fill", "in.csv").out
    np.testing.assert_array_equal(pd.read_csv("filled.csv", float_precision="round_trip"), TRUTH)
    assert not Path("filled.png").exists()


def test_it_does_not_write_over_its_input(run, capsys):
    GAPS.to_csv("filled.csv")
    for given in ("filled.csv", "."):
        with pytest.raises(SystemExit):
            run("fill", given)
        assert "choose another --out" in capsys.readouterr().err
    assert read("filled.csv").isna().any(axis=None)
