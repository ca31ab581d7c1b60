"""The pictures."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

from tests.helpers.streams import stream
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


@pytest.mark.filterwarnings("ignore:the graph is empty")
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


LEADS = torch.tensor([[0, 2, 2], [1, 1, 3]]), torch.tensor([1.0, -3, 0])


def test_direction_and_sign_are_drawn(ax):
    places = torch.tensor([[0, 0], [1, 0], [1, 2], [5, 5]])
    lines, _, arrows = plot.graph(*LEADS, positions=places, ax=ax).collections
    assert np.array(lines.get_segments()).tolist() == [[[0, 0], [1, 0]], [[1, 2], [1, 0]]]
    assert (np.sign(arrows.U).tolist(), np.sign(arrows.V).tolist()) == ([1, 0], [0, -1])
    assert lines.get_linewidths()[0] < lines.get_linewidths()[1]
    assert [red > 2 * green for red, green, *_ in lines.get_colors()] == [False, True]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["positive", "negative"]


def test_the_history_shows_direction_and_sign(ax):
    mesh = plot.history([LEADS, LEADS], ax=ax).collections[0]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["2 → 1", "0 → 1"]
    assert (mesh.get_array().tolist(), mesh.get_clim()) == ([[-3, -3], [1, 1]], (-3, 3))


def crowded():
    """37 nodes with edges and long names, and 7 with none."""
    layer = OPADMM(44, avg_degree=4, standardize=True)
    layer.update(torch.cat([stream(100, 37), torch.ones(100, 7)], 1))
    return layer.graph(), [f"Pressure at the junction of the northern mains {k}" for k in range(44)]


def test_nodes_with_no_edges_stand_aside_and_leave_the_others_the_room(ax):
    graph, names = crowded()
    places = plot.graph(*graph, names=names, ax=ax).collections[1].get_offsets().data
    assert places[37:, 1].max() < places[:37, 1].min()
    assert (np.ptp(places[:37], axis=0) > 0.7 * np.ptp(places, axis=0)).all()
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert legend[0].startswith("group 1, ")
    assert legend[-1] == "no edges"


def test_long_names_are_shortened_and_do_not_collide(ax):
    graph, names = crowded()
    plot.graph(*graph, names=names, ax=ax).figure.savefig(io.BytesIO())
    shown = [text for text in ax.texts if text.get_visible()]
    boxes = [text.get_window_extent() for text in shown]
    assert len(shown) > 12
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert ax.texts[43].get_text() == "Pressure at th…ains 43"


def test_the_legend_fits_a_narrow_panel():
    figure = Figure(figsize=(9, 4), layout="constrained")
    pairs = torch.arange(16).view(8, 2).T
    axes = [plot.graph(pairs, torch.ones(8), ax=ax) for ax in figure.subplots(1, 3)]
    figure.draw_without_rendering()
    left, middle, _ = (ax.get_legend().get_window_extent() for ax in axes)
    assert 0 <= left.x0 < left.x1 <= middle.x0
