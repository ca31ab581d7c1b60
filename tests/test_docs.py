"""The code in the README and the manual runs, and their links lead somewhere."""

import json
import os
import re
import subprocess
import sys
from importlib.util import find_spec

import pytest
import torch
from matplotlib import pyplot

from tests.helpers.pages import ROOT, run
from tests.helpers.streams import adjacency
from torchgl.data import read_series


def test_the_readme():
    variables = run("README.md")
    learned = adjacency((variables["edge_index"], variables["edge_weight"]), 24)
    assert torch.equal(learned > 0, variables["hidden"] > 0)


def test_the_first_loop_survives_a_real_file(shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables, outputs = run("docs/start.md"), []
    variables["series"] = read_series(shared / "data" / "beijing_pm25.csv").values[:2000]
    page = (ROOT / "docs/start.md").read_text("utf-8")
    (loop,) = re.findall(r"^n = .*?(?=^```)", page, re.M | re.S)
    exec(loop + "    outputs.append(h)", variables | {"outputs": outputs})
    assert len(outputs) == 2000
    assert all(h.isfinite().all() for h in outputs)


def test_the_page_on_gaps():
    found = run("docs/gaps.md")
    assert found["filled"].isfinite().all()
    assert found["x"].isfinite().all()


def test_the_page_on_points():
    assert run("docs/points.md")["edge_weight"].mean() == pytest.approx(1)


def test_the_page_on_hidden_states():
    found = run("docs/latent.md")
    assert found["forecast"].shape == (32, 50, 3)
    assert all(parameter.grad.any() for parameter in found["model"].parameters())
    windows = torch.randn(2, 20, 12)
    program = torch.export.export(found["model"], (windows,)).module()
    torch.testing.assert_close(program(windows), found["model"](windows))
    one_cloud = found["clouds"][5]
    expected = found["conv"](one_cloud, found["graph"](one_cloud)[0])
    torch.testing.assert_close(found["h"][5], expected)


def test_getting_started(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = run("docs/start.md")
    assert 4 * 30 < len(variables["sources"]) <= 6 * 30
    assert 4 * 30 < len(variables["edge_weight"]) <= 9 * 30
    assert variables["h"].shape == (30, 16)
    assert variables["h"].isfinite().all()
    assert "<html" in (tmp_path / "graph.html").read_text("utf-8")


@pytest.mark.slow
def test_the_tutorial_says_what_it_finds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = {}
    for cell in json.loads((ROOT / "docs/tutorial.ipynb").read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), found)
    pyplot.close()
    assert (found["table"].gain <= found["table"].uncertainty).all()
    assert (found["links"].lag == 0).mean() > 0.9
    usd, cny = map(found["names"].index, ["USD", "CNY"])
    early, late = (adjacency(found["graphs"][day], 28)[usd, cny] for day in (1000, 3200))
    assert late < early / 2
    assert "CNY" in found["page"]._repr_html_()
    assert found["errors"]["learned graph"] < 0.9 * found["errors"]["random neighbours"]


def test_the_tutorial_is_stored_with_its_results_and_no_warnings():
    cells = json.loads((ROOT / "docs/tutorial.ipynb").read_text("utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    assert code[-1]["outputs"]
    assert "stderr" not in [output.get("name") for cell in code for output in cell["outputs"]]


def test_links_into_a_gnn():
    found = run("docs/links.md")
    assert found["edge_index"][:, :2].tolist() == [[1, 4], [3, 7]]
    assert found["edge_attr"][:2].tolist() == [[2, 1], [1, -1]]
    graph = adjacency(found["layer"].graph(), 10)
    assert graph[1, 3] > 0 > graph[4, 7]
    assert found["cost"]()[1, 3] < found["cost"]()[3, 1]
    assert found["h"].shape == (10, 16)


def test_choosing_a_graph():
    table = run("docs/choosing.md")["table"]
    assert table.gain["predictive"] > table.uncertainty["predictive"]
    assert "nearby" in table.index


def test_the_pipelines_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = run("docs/pipelines.md")
    assert variables["deployed"].w.any()
    assert variables["layer"].num_nodes == 21


def test_the_training_page():
    variables = run("docs/training.md")
    assert variables["loss"] < 0.5 * variables["series"].square().nanmean()
    assert variables["cost"].pair.any()
    assert len(variables["graphs"]) == 141


def test_the_scale_page():
    variables = run("docs/scale.md")
    assert len(variables["layer"].graph()[1]) / 5000 == pytest.approx(8, rel=0.3)
    assert variables["edge_weight"].count_nonzero() > 500


@pytest.mark.slow
@pytest.mark.skipif(
    not (os.environ.get("CI") or (find_spec("tsl") and find_spec("torch_geometric_temporal"))),
    reason="needs the packages of requirements-recipes.txt",
)
def test_the_recipes():
    command, env = [sys.executable, "-m", "tests.helpers.pages"], os.environ | {"PYTORCH_JIT": "0"}
    child = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)
    assert child.stdout == "done\n", child.stderr[-3000:]


@pytest.mark.parametrize(
    "page",
    sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("benchmarks/**/*.md")]),
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_links(page):
    for name, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            heads = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in heads]
