from pathlib import Path

import pytest
import torch

from torchgl import OPADMM

SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture(params=["fused", "portable"])
def backend(request, monkeypatch):
    """Run the test on each back end."""
    monkeypatch.setattr(OPADMM, "_fuse", request.param == "fused")
    return request.param


def pytest_addoption(parser):
    default = "cuda" if torch.cuda.is_available() else "cpu"
    parser.addoption("--device", default=default, help="for the tests that take a device")


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture
def shared():
    if not SHARED.is_dir():
        pytest.skip("needs the data and reference results in ../shared; see docs/benchmarks.md")
    return SHARED
