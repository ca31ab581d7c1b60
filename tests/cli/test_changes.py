"""`torchgl graph` says where and when the graph changed."""

import re

import numpy as np
import pandas as pd
import pytest

from tests.helpers.streams import random_links, system
from tests.helpers.tables import groups


@pytest.fixture
def changes(run):
    """Run the command on a table, and give each named node's relation and row."""

    def of(table, *flags):
        table.to_csv("in.csv")
        out = run("graph", "in.csv", *flags).out
        assert "too restless" not in out
        found = re.findall(r"'(n\d+)' (from about|before) ([-\d]+)", out)
        return {node: (relation, table.index.get_loc(day)) for node, relation, day in found}

    return of


@pytest.mark.parametrize(("steps", "moves_at"), [(1200, 700), (4000, 1500)])
def test_the_nodes_that_moved_are_named_with_the_date(changes, steps, moves_at):
    found = changes(groups(steps, moves_at, seed=11))
    assert sorted(found) == ["n20", "n3"]
    for relation, row in found.values():
        assert relation == "from about"
        assert 0 <= row - moves_at < 150


def test_each_node_has_its_own_date(changes):
    table = groups(4000, 1200, seed=11)
    table["n20"] = groups(4000, 2800, seed=11).n20
    found = changes(table)
    assert 1200 <= found["n3"][1] < 1350
    assert 2800 <= found["n20"][1] < 2950


def test_a_change_before_the_first_comparison_gets_no_date(changes):
    found = changes(groups(1200, 150, seed=11))
    assert found == {"n3": ("before", 611), "n20": ("before", 611)}


@pytest.mark.parametrize("flags", [[], ["--degree", 4], ["--graph", "predictive"]])
@pytest.mark.parametrize("kind", ["groups", "late node", "noise", "walks"])
def test_a_steady_network_gets_no_such_line(run, kind, flags):
    table = groups(2500, seed=12)
    if kind == "late node":
        table.iloc[:1500, 5] = np.nan
    elif kind != "groups":
        noise = np.random.default_rng(12).normal(size=table.shape)
        table[:] = noise if kind == "noise" else noise.cumsum(0)
    table.to_csv("in.csv")
    out = run("graph", "in.csv", *flags).out
    assert "changed" not in out
    if kind == "noise":
        assert "too restless to tell" in out


def test_a_stuck_sensor_is_not_named_but_one_that_moved_meanwhile_is(changes):
    table = groups(4000, 2000)
    table.iloc[1500:2700, 8] = table.iloc[1499, 8]
    assert sorted(changes(table)) == ["n20", "n3"]


@pytest.mark.parametrize("back_at", [2700, 4000])
def test_edges_that_fade_in_an_outage_are_no_change(changes, back_at):
    xs = system(random_links(12), 4000).numpy()
    xs[1500:back_at, 3] = np.nan
    table = pd.DataFrame(xs, pd.date_range("2020", periods=4000)).add_prefix("n")
    assert not changes(table, "--graph", "predictive", "--degree", 2)
