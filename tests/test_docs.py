"""The code in the README and the manual runs, and their links lead somewhere."""

import os
import re
import subprocess
import sys
from importlib.util import find_spec

import pytest

from tests.helpers.pages import ROOT, run


def test_the_readme():
    variables = run("README.md")
    assert variables["h"].shape == (50, 16)
    assert variables["h"].isfinite().all()
    assert len(variables["edge_weight"]) / 50 == pytest.approx(8, rel=0.15)


def test_getting_started():
    assert len(run("docs/start.md")["edge_weight"]) / 30 == pytest.approx(6, rel=0.1)


def test_choosing_a_graph():
    table = run("docs/choosing.md")["table"]
    assert table.gain["predictive"] > table.uncertainty["predictive"]
    assert "nearby" in table.index


def test_the_reference():
    assert run("docs/api.md")["precision"] > 0.7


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
    assert len(run("docs/scale.md")["layer"].graph()[1]) / 5000 == pytest.approx(8, rel=0.3)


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
    "page", sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]), ids=lambda p: p.name
)
def test_links(page):
    for name, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            heads = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in heads]


def test_the_devices_page():
    assert run("docs/devices.md")["edge_weight"].count_nonzero() > 500
