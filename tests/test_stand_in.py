"""Run tests/devices on the stand-in for a GPU, which needs a process of its own."""

import re
import subprocess
import sys

import pytest
import torch

from tests.helpers.pages import ROOT


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.13", reason="the stand-in needs torch 2.13")
@pytest.mark.xdist_group("stand-in")  # a group is started early, and this is the longest test
def test_on_the_stand_in():
    command = [sys.executable, "-m", "pytest", "-q", "--device=standin", "tests/devices"]
    child = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert child.returncode == 0, child.stdout[-6000:]
    assert re.search(r"\d+ passed", child.stdout)
    assert "skipped" not in child.stdout
