"""`torchgl graph` and `torchgl compare`."""

import re
import subprocess
import sys

import networkx
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.image import imread

from tests.helpers.streams import adjacency
from tests.helpers.tables import LINKS, NAMES, TABLE, expected
from torchgl import OPADMM, PredictiveGraph
from torchgl._cli import graph as commands


@pytest.mark.parametrize("directed", [False, True])
def test_every_output_holds_the_same_graph(run, monkeypatch, directed):
    monkeypatch.setattr(commands, "find_spec", lambda name: True)
    out, err = run(
        "graph", "in.csv", "--out", "a/b", "--degree", "2", *["--graph", "predictive"] * directed
    )
    layer = (
        PredictiveGraph(6, max_degree=2, robust=True)
        if directed
        else OPADMM(6, avg_degree=2, standardize=True, robust=True)
    )
    matrix, saved = np.load("a/b/adjacency.npy"), torch.load("a/b/graph.pt", weights_only=True)
    np.testing.assert_allclose(matrix, expected(layer), rtol=1e-6)
    assert not directed or np.array_equal(matrix > 0, LINKS > 0)
    np.testing.assert_array_equal(adjacency((saved["edge_index"], saved["edge_weight"]), 6), matrix)
    network = networkx.read_graphml("a/b/graph.graphml")
    assert (list(network), saved["names"], network.is_directed()) == (NAMES, NAMES, directed)
    np.testing.assert_allclose(networkx.to_numpy_array(network), matrix, rtol=1e-6)
    edges, cells = pd.read_csv("a/b/graph_edges.csv"), ["'=1+1", *NAMES[1:]]
    at = edges.source.map(cells.index), edges.target.map(cells.index)
    np.testing.assert_allclose(edges.weight, matrix[at], rtol=1e-5)
    assert len(edges) == (matrix > 0).sum() // (2 - directed)
    assert imread("a/b/graph.png").std() > 0.05
    assert (
        "Read 600 steps of 6 nodes, from 2022-05-13 00:00:00 to 2022-06-06 23:00:00, 0.0% missing"
        in out
    )
    assert f"{edges.weight[0]:.3f}  {NAMES[at[0][0]]}" in out
    assert not re.sub("torchgl: compiling.*\n", "", err)


def test_share_keeps_the_later_steps_out_and_notes_name_flags(run):
    TABLE.assign(count=range(600)).to_csv("in.csv")
    _, err = run("graph", "in.csv", "--share", "0.7")
    np.testing.assert_allclose(
        np.load("adjacency.npy"),
        expected(OPADMM(6, standardize=True, robust=True), TABLE[:420]),
        1e-6,
    )
    assert "count; --columns '*' keeps them" in err
    assert "left out graph.png; for it, pip install matplotlib" in err


def test_progress_is_shown_on_a_terminal_only(run, monkeypatch):
    assert "600/600" not in run("graph", "in.csv").err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "600/600" in run("graph", "in.csv").err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("graph absent.csv", "absent.csv: No such file"),
        ("graph dates.csv", "pass --dayfirst True or --dayfirst False"),
        ("graph bad.csv", "pass --missing ERR"),
        ("graph in.csv --node e", "both --node and --value"),
        ("graph in.csv --columns e", "at least 2 nodes"),
        ("graph in.csv --degree 0", "argument --degree"),
        ("graph in.csv --degree 2.5 --graph predictive", "a whole --degree"),
        ("graph in.csv --horizon 3", "need --graph predictive"),
        ("graph in.csv --max-bytes 10", "raise --max-bytes"),
        ("graph in.csv --out in.csv", "in.csv: File exists"),
        ("graph in.csv --state in.csv", "choose another --state"),
        ("graph graph_edges.csv", "choose another --out"),
        ("graph in.csv --state bad.csv", "not a state that torchgl graph saved"),
        ("graph first.csv --state state.pt --degree 3", "made with --degree 8, and this run has 3"),
        ("graph other.csv --state state.pt", "to start with the 50 rows that --state"),
        ("graph in.csv --state state.pt --time 0", "another kind of time"),
        ("compare in.csv --horizon 50", "at least 2248 steps for --horizon 50"),
        ("draw", "invalid choice"),
    ],
)
def test_an_error_is_one_line_about_flags(run, capsys, tmp_path, words, message):
    (tmp_path / "dates.csv").write_text("d,a,b\n01/02/2024,1,2\n")
    (tmp_path / "bad.csv").write_text("a,b,c\n1,2,3\n4,ERR,6\n")
    TABLE[:50].to_csv("first.csv", index=False)
    TABLE[1:60].to_csv("other.csv", index=False)
    run("graph", "first.csv", "--state", "state.pt")
    with pytest.raises(SystemExit) as stop:
        run(*words.split())
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code
    assert message in line
    assert not re.search(r"[a-z]=", line)


def test_compare_gives_a_table_and_advice(run):
    *_, best, _, _, _, _, _, advice = run("compare", "in.csv").out.splitlines()
    assert best.startswith("predictive")
    assert advice.startswith("Take the predictive graph (torchgl graph --graph predictive ")
    pd.DataFrame(np.random.default_rng(0).normal(size=(500, 5))).add_prefix("n").to_csv(
        "noise.csv", index=False
    )
    assert "No graph is clearly better than none" in run("compare", "noise.csv").out


@pytest.mark.parametrize("command", ["graph", "compare", "links"])
def test_with_no_file_it_runs_on_a_simulation(run, command):
    assert "2,000 steps of 30 nodes, 2.0% missing, from a simulation" in run(command).out


@pytest.mark.parametrize("words", [["--help"], ["graph", "-h"]])
def test_help(words):
    output = subprocess.check_output([sys.executable, "-m", "torchgl", *words], text=True)
    assert output.startswith("usage: torchgl")
