"""The pictures, and the example that makes them from a file."""

import csv
import io

import learn_graph
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from matplotlib.image import imread
from streams import stream

from torchgl import OPADMM, plot

NAMES = ["=1+1", r"$\notmath$", "c", "alone"]
GRAPH = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]]), torch.tensor([1.0, 1, 3, 3], requires_grad=True)


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO())  # a name taken for mathematics would fail here


def test_a_graph_on_coordinates(ax):
    places = torch.tensor([[0, 0], [1, 0], [1, 2], [5, 5]])
    lines, dots = plot.graph(*GRAPH, names=NAMES, positions=places, ax=ax).collections
    assert np.array(lines.get_segments()).tolist() == [[[0, 0], [1, 0]], [[1, 0], [1, 2]]]
    assert lines.get_linewidths()[0] < lines.get_linewidths()[1]
    assert dots.get_offsets().tolist() == places.tolist()
    assert [text.get_text() for text in ax.texts] == NAMES


def test_without_coordinates_neighbours_are_near(ax):
    layer = OPADMM(30, avg_degree=4, sparse=False)
    layer.update(stream(100, 30))
    lines, dots = plot.graph(*layer.graph(), ax=ax).collections
    assert len(lines.get_segments()) == layer.w.count_nonzero()
    distances = torch.pdist(torch.tensor(dots.get_offsets().data))
    assert distances[layer.w > 0].mean() < 0.5 * distances.mean()


def test_the_history_has_a_row_for_each_heavy_edge(ax):
    graphs = [OPADMM(4).graph(), GRAPH, (GRAPH[0][:, :2], GRAPH[1][:2])]
    plot.history(graphs, names=NAMES, times=pd.date_range("2024", periods=3, tz="UTC"), ax=ax)
    assert ax.collections[0].get_array().tolist() == [[0, 3, 0], [0, 1, 1]]
    assert ax.get_yticklabels()[1].get_text() == f"{NAMES[0]} – {NAMES[1]}"


def test_empty_graphs_are_drawn_empty(ax):
    assert not plot.graph(*OPADMM(4).graph(), ax=ax).collections[0].get_segments()
    assert not plot.history([OPADMM(4).graph()], ax=ax).get_yticklabels()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.graph(*GRAPH, names=["a"]), "a name for node 2"),
        (lambda: plot.graph(*GRAPH, positions=np.ones((3, 3))), r"positions of shape \[3, 2\]"),
        (lambda: plot.graph(GRAPH[0].T, GRAPH[1]), r"got \[4, 2\] and \[4\]"),
        (lambda: plot.history([GRAPH], times=[1, 2]), "got 1 and 2"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def edges(folder):
    with (folder / "graph_edges.csv").open(encoding="utf-8-sig") as file:
        return [(row["source"], row["target"]) for row in csv.DictReader(file)]


def test_the_example_finds_currency_blocs(tmp_path, capsys):
    learn_graph.main(["--out", str(tmp_path)])
    assert "28 nodes" in capsys.readouterr().out
    assert {("USD", "HKD"), ("AUD", "NZD"), ("SEK", "NOK"), ("HUF", "PLN")} <= {*edges(tmp_path)}
    assert imread(tmp_path / "graph.png").std() > 0.05


def test_the_example_keeps_names_as_text(tmp_path, capsys):
    xs = stream(60, 2)[:, [0, 0, 1, 1]] + 0.01 * stream(60, 4, seed=1)
    table = pd.DataFrame(xs.numpy(), columns=NAMES).assign(note="ok")
    table.iloc[5, 2] = -200
    table.to_csv(path := tmp_path / "in.csv", sep=";", decimal=",", index=False)
    options = ["--degree", "1", "--missing", "-200", "--time", "False", "--header", "1"]
    learn_graph.main([str(path), "--out", str(tmp_path), *options])
    assert sorted(edges(tmp_path)) == [("'=1+1", NAMES[1]), ("c", "alone")]
    out, err = capsys.readouterr()
    assert f"=1+1 - {NAMES[1]}" in out
    assert "note (text" in err
    assert "60/60" in err


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("in.csv", "d,a,b\n01/02/2024,1,2\n", "dayfirst"),
        ("in.csv", "a,b\n1,2\n", "two nodes that vary"),
        ("graph_edges.csv", "a,b\n1,2\n", "would overwrite"),
    ],
)
def test_the_example_names_what_is_wrong(tmp_path, capsys, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(SystemExit, match="1"):
        learn_graph.main([str(tmp_path / name), "--out", str(tmp_path)])
    assert message in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == [text]
