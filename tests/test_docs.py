"""The code in the README and the docs runs."""

import re
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]


def run(page):
    """Run a page's Python blocks in turn, and return their variables."""
    torch.manual_seed(0)
    variables = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL):
        exec(block, variables)
    return variables


def test_the_readme():
    variables = run("README.md")
    assert variables["h"].shape == (50, 16)
    assert variables["h"].isfinite().all()
    assert len(variables["edge_weight"]) / 50 == pytest.approx(8, rel=0.15)


def test_the_api_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = run("docs/api.md")
    assert variables["deployed"].w.any()
    assert variables["precision"] > 0.7


def test_the_training_page():
    variables = run("docs/training.md")
    assert variables["loss"] < 0.5 * variables["series"].square().nanmean()
    assert variables["cost"].pair.any()
    assert len(variables["graphs"]) == 141


def test_the_scale_page():
    assert len(run("docs/scale.md")["layer"].graph()[1]) / 5000 == pytest.approx(8, rel=0.3)
