"""`torchgl graph` says where and when the graph changed."""

import re

import numpy as np
import pandas as pd
import pytest

from tests.helpers.tables import groups


@pytest.mark.parametrize(("steps", "moves_at"), [(1200, 700), (4000, 1500)])
def test_the_nodes_that_moved_are_named_with_the_date(run, steps, moves_at):
    (table := groups(steps, moves_at, seed=11)).to_csv("in.csv")
    line = re.search(r"The edges of (.*) changed, from about (\S+)\.\n", run("graph", "in.csv").out)
    assert sorted(line[1].split(", ")) == ["'n20'", "'n3'"]
    assert 0 <= (pd.Timestamp(line[2]) - table.index[moves_at]).days < 130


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
    assert "changed" not in run("graph", "in.csv", *flags).out
