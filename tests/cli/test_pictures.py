"""What the commands draw, and the flag for a map."""

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from matplotlib.image import imread

from tests.helpers.streams import stream
from torchgl._cli import graph, positions


def test_a_table_of_years_with_a_long_name_and_a_late_node(run, monkeypatch):
    figures, names = [], ["Latin America & the Caribbean, excluding high income", *"bcdefghijk"]
    monkeypatch.setattr(graph, "find_spec", lambda name: name != "bokeh")
    monkeypatch.setattr(Figure, "savefig", lambda self, *_, **__: figures.append(self))
    xs = stream(63, 11).index_put(
        (torch.arange(20), torch.tensor(0)), torch.tensor(np.nan).double()
    )
    pd.DataFrame(xs.numpy(), pd.Index(range(1960, 2023), name="Year"), names).to_csv("in.csv")
    out, err = run("graph", "in.csv", "--degree", 3)
    assert "from 1960 to 2022," in out
    assert "left out graph.html; for it, pip install bokeh" in err
    figures[0].draw_without_rendering()
    left, right, _ = figures[0].axes
    assert left.get_position().width > 0.35
    ticks = [label.get_window_extent() for label in right.get_xticklabels()]
    assert all(box.count_overlaps(ticks) == 1 for box in ticks)
    rows, edges = (
        [label.get_text() for label in right.get_yticklabels()],
        pd.read_csv("graph_edges.csv"),
    )
    assert [row[-1] for row in rows] == edges.target[:20].tolist()
    unread = np.ma.getmaskarray(right.collections[0].get_array()).sum(1)
    assert unread.tolist() == [20 * row.startswith("Latin") for row in rows]
    assert unread.any()


def test_a_complete_graph_is_announced_with_the_way_out(run):
    assert "Every pair of the 6 nodes is an edge" in (out := run("graph", "in.csv").out)
    assert "--degree 2 keeps" in out
    assert "Every pair" not in run("graph", "in.csv", "--degree", 2).out


def test_compare_explains_its_columns_and_draws_the_gains(run):
    out = run("compare", "in.csv", "--out", "a").out
    for column in ("error", "gain", "uncertainty", "tied", "degree", "beats_random"):
        assert f"\n  {column} " in out
    assert imread("a/compare.png").std() > 0.05


def test_positions_go_by_name_and_degrees_are_put_to_scale(tmp_path):
    (path := tmp_path / "p.csv").write_text(
        "index;id;Latitude;Longitude\n0;002;60,5;10\n1;001;59,5;12\n"
    )
    with pytest.warns(UserWarning, match="no place for 003"):
        places = positions.read(path, ["001", "002", "003"])
    np.testing.assert_allclose(places, [[6, 59.5], [5, 60.5], [np.nan, np.nan]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,east,north\na,1,2\n", "the columns longitude and latitude, or x and y"),
        (
            "name,x,y\nz,1,2\n",
            "a column of the nodes' names, such as 'a', or a row for each of the 2",
        ),
        ("name,x,y\na,here,there\n", "numbers in the columns x and y"),
        ("", "to be a CSV file"),
    ],
)
def test_bad_positions(tmp_path, text, message):
    (path := tmp_path / "p.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        positions.read(path, ["a", "b"])
