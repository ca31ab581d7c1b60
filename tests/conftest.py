import os
import shutil
from pathlib import Path

import pytest
import torch

from tests.helpers import kinds

SHARED = Path(os.environ.get("TORCHGL_SHARED") or Path(__file__).parents[2] / "shared")
BROWSER_FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-sync
    --disable-background-networking --disable-component-update --window-size=1400,1400"""

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers and their children have a core each
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(params=["cpu", "tensor"])
def backend(request, monkeypatch):
    """Run the test on each back end."""
    monkeypatch.setenv("TORCHGL_BACKEND", request.param)
    return request.param


@pytest.fixture(params=kinds.ALL, ids=str)
def any_kind(request):
    """Run the test on each layer and back end, and on the baselines."""
    return request.param


@pytest.fixture(params=kinds.FULL, ids=str)
def kind(request):
    """Run the test on each layer and back end."""
    return request.param


@pytest.fixture(params=kinds.CLASSES, ids=str)
def each_class(request):
    """Run the test on each layer, with the back end that it picks."""
    return request.param


@pytest.fixture
def unsettled(monkeypatch):
    """OPADMM takes its first steps once each, as it does where it may read no value."""
    monkeypatch.setattr("torchgl._smooth.options.SmoothOptions.settling", 0)


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture
def shared():
    if not SHARED.is_dir():
        pytest.skip("needs the data and reference results; see CONTRIBUTING.md")
    return SHARED


@pytest.fixture(scope="session")
def browser():
    """A headless Chromium. Its tests share a worker, by the group "browser"."""
    from selenium import webdriver
    from selenium.webdriver.chrome.service import Service

    if not (driver := shutil.which("chromedriver")):
        assert not os.environ.get("CI"), ".ci/run installs the browser"
        pytest.skip("needs chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in [*BROWSER_FLAGS.split(), *(["--no-sandbox"] if as_root else [])]:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, Service(driver)) as chrome:
        yield chrome
