"""The notes of `torchgl graph` and the advice of `torchgl compare` are true when followed."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
import torch

from tests.helpers.streams import random_links, system
from tests.helpers.tables import TABLE, expected, notes
from torchgl import OPADMM, PredictiveGraph, compare_graphs

CYCLE = 3 * np.sin(np.arange(600)[:, None] * np.pi / 12 + np.arange(6))
OUT = np.random.default_rng(0).random(TABLE.shape) < 0.08


@pytest.mark.parametrize(
    ("table", "flag"),
    [
        (TABLE.cumsum(), "--detrend 12"),
        (TABLE + CYCLE, "--period 24"),
        ((TABLE + 60).mask(OUT, 0), "--missing 0"),
    ],
)
def test_a_note_names_the_flag_that_ends_it(run, table, flag):
    table.to_csv("in.csv")
    (note,) = notes(run("graph", "in.csv"))
    assert flag in note
    assert not notes(run("graph", "in.csv", *flag.split()))


def test_the_predictive_graph_is_detrended_unless_told_otherwise(run):
    TABLE.cumsum().to_csv("in.csv")
    for flags, span in [([], 12), (["--detrend", 0], 0)]:
        assert len(notes(run("graph", "in.csv", "--graph", "predictive", *flags))) == (span == 0)
        layer = PredictiveGraph(6, robust=True, detrend=span)
        np.testing.assert_allclose(np.load("adjacency.npy"), expected(layer, TABLE.cumsum()), 1e-5)


@pytest.mark.parametrize("frequency", ["h", "MS", None])
def test_steps_that_the_file_skips_keep_the_phase(run, frequency):
    times = pd.date_range("1970", periods=600, freq=frequency) if frequency else range(1400, 2000)
    whole, skipped = (TABLE + CYCLE).set_axis(pd.Index(times, name="time")), [*range(100, 107), 300]
    whole.drop(whole.index[skipped]).to_csv("in.csv")
    assert "--period 24" in notes(run("graph", "in.csv"))[0]
    (note,) = notes(run("graph", "in.csv", "--period", 24))
    assert "put in 8 steps" in note
    whole.iloc[skipped] = np.nan
    layer = OPADMM(6, standardize=True, robust=True, period=24)
    np.testing.assert_allclose(np.load("adjacency.npy"), expected(layer, whole), 1e-5)


@pytest.mark.parametrize(
    "flags", [[], ["--horizon", 2, "--share", 0.9, "--period", 5, "--exclude", "n0"]]
)
def test_the_advised_command_makes_the_graph_that_was_scored(run, flags):
    """Rare bursts pass from node to node, which clipping would hide."""
    generator, links = np.random.default_rng(0), random_links(14)
    bursts = 25 * (generator.random((1500, 14)) < 0.01)
    xs = system(links).numpy() + bursts + np.roll(bursts, 1, 0) @ (links.numpy() > 0)
    table = pd.DataFrame(xs).add_prefix("n")
    table.to_csv("my data.csv", index=False)
    out = run("compare", "my data.csv", *flags).out
    command, gain = re.search(
        r"Take the predictive graph \(torchgl (.*?)\).* by (\S+)%", out
    ).groups()
    run(*shlex.split(command))
    made = {"made": torch.from_numpy(np.load("adjacency.npy"))}
    options = {"horizon": 2, "period": 5} if flags else {}
    scores = compare_graphs(table.iloc[:1350, 1:] if flags else table, graphs=made, **options)
    assert scores.error["made"] == pytest.approx(scores.error["predictive"], rel=1e-6)
    assert f"{scores.gain['made']:.1f}" == gain


def test_it_says_when_any_neighbours_would_do(run):
    noise = np.random.default_rng(0).normal(size=(600, 16))
    pd.DataFrame(noise + CYCLE[:, :1]).add_prefix("n").to_csv("in.csv", index=False)
    advice = run("compare", "in.csv").out.splitlines()[-1]
    assert advice.startswith("Any neighbours would do")
    assert "--period 24" in advice
    assert "No graph is clearly better" in run("compare", "in.csv", "--period", 24).out
