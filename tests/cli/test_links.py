"""`torchgl links`, and what `torchgl graph` says of links."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers.tables import LINKS, NAMES, TABLE
from torchgl._cli import links

NOISE = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 20))).add_prefix("n")
CELLS = ["'=1+1", *NAMES[1:]]


def test_links_are_printed_and_saved_with_names_as_text(run):
    out = run("links", "in.csv", "--out", "found", "--level", 0.01).out
    table = pd.read_csv("found/links.csv")
    assert list(table) == ["source", "target", "lag", "effect", "p_value"]
    expected = {(CELLS[i], CELLS[j], 1) for i, j in LINKS.nonzero()}
    assert set(table.iloc[:, :3].itertuples(index=False, name=None)) == expected
    assert out.count(" -> ") == 12
    assert "12 links beat chance at a false discovery rate of 0.01" in out


def test_the_graph_counts_and_marks_the_edges_that_a_link_backs(run):
    out = run("graph", "in.csv", "--graph", "predictive", "--signed").out
    found = set(pd.read_csv("links.csv").query("lag > 0").iloc[:, :2].itertuples(index=False))
    edges = pd.read_csv("graph_edges.csv")
    backed = [edge[:2] in found for edge in edges.itertuples(index=False)]
    assert list(edges) == ["source", "target", "weight"]
    assert f"backs {sum(backed)} of the 30 edges" in out
    assert ["* lag 1" in line for line in out.splitlines() if " -> " in line] == backed[:15]
    assert 12 <= sum(backed) < 15


@pytest.mark.parametrize("command", ["graph", "links"])
def test_on_noise_it_first_says_that_nothing_beats_chance_and_how_to_look_further(run, command):
    NOISE.assign(n1=NOISE.n1 + NOISE.n0.shift(9)).to_csv("in.csv", index=False)
    _, first, *_ = run(command, "in.csv").out.splitlines()
    assert first.startswith("No link between two nodes beats chance, looking back up to 3 steps")
    run(command, "in.csv", *re.search(r"--max-lag \d+", first)[0].split())
    assert pd.read_csv("links.csv").iloc[0, :3].tolist() == ["n0", "n1", 9]


@pytest.mark.parametrize("command", ["graph", "links"])
def test_the_search_takes_away_a_cycle_that_it_finds(run, command):
    (NOISE + 3 * np.sin(np.arange(600)[:, None] * np.pi / 12)).to_csv("in.csv", index=False)
    out = run(command, "in.csv").out
    assert "repeat every 24 steps, so the search for links takes that cycle away" in out
    assert "No link" in out
    assert "No link" not in run("links", "in.csv", "--period", 0).out


def test_of_many_links_it_leads_with_the_strongest_and_names_a_common_cause(run, shared):
    table = np.log(pd.read_csv(shared / "data/danube_discharge.csv").select_dtypes("number"))
    table.set_axis(range(31), axis=1).add_prefix("n").to_csv("in.csv", index=False)
    out = run("links", "in.csv").out
    shown = [frozenset(map(int, pair)) for pair in re.findall(r"n(\d+) ->? n(\d+)", out)]
    river = set(map(frozenset, pd.read_csv(shared / "data/danube_edges.csv").to_numpy()))
    assert len(pd.read_csv("links.csv")) > 300
    assert 15 < len(shown) <= 30
    assert np.mean([pair in river for pair in shown]) > 0.7
    assert "A common cause is likely" in out


def test_notes_leave_names_alone(run):
    NOISE.assign(**{"level=850": 1.0, "time=x": "text"}).to_csv("in.csv", index=False)
    err = run("links", "in.csv").err
    assert err.count("'level=850'") == 2
    assert "'time=x' (text" in err
    assert "leave it out with --exclude" in err


def test_a_search_that_would_be_slow_or_cannot_be_made_is_skipped_aloud(run, monkeypatch):
    out = run("graph", "in.csv", "--share", 0.05).out
    assert "search for links is skipped: expected at least 50 steps for --max-lag 3" in out
    monkeypatch.setattr(links, "QUICK_PRODUCTS", 1)
    assert "skipped, as it would be slow here; torchgl links does it" in run("graph", "in.csv").out
    assert not Path("links.csv").exists()


def test_a_file_of_readings_that_is_named_links_is_not_overwritten(run):
    TABLE.to_csv("links.csv")
    assert "left out links.csv, as that is a file that was given" in run("graph", "links.csv").err
    assert Path("links.csv").read_bytes() == Path("in.csv").read_bytes()


def test_a_skipped_search_sets_the_links_of_an_earlier_run_aside(run):
    run("graph", "in.csv")
    earlier = Path("links.csv").read_bytes()
    assert "renamed links.previous.csv" in run("graph", "in.csv", "--share", 0.05).out
    assert not Path("links.csv").exists()
    assert Path("links.previous.csv").read_bytes() == earlier
