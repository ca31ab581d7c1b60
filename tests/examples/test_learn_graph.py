"""The example that draws the graph of a file."""

import csv

import pandas as pd
import pytest
from matplotlib.image import imread

from examples import learn_graph
from tests.helpers.streams import stream
from tests.plot.test_still import NAMES


def edges(folder):
    with (folder / "graph_edges.csv").open(encoding="utf-8-sig") as file:
        return [(row["source"], row["target"]) for row in csv.DictReader(file)]


@pytest.mark.slow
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
