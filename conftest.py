import gc
from itertools import groupby

import pytest
import torch

from benchmarks.helpers import stand_in


@pytest.fixture(autouse=True)
def torch_in_docstrings(doctest_namespace):
    doctest_namespace["torch"] = torch


def pytest_addoption(parser):
    default = "cuda" if torch.cuda.is_available() else "cpu"
    parser.addoption("--device", default=default, help="cuda, say, or standin")
    parser.addoption(
        "--quick", action="store_true", help="no slow tests, and one case of each other"
    )


def pytest_configure(config):
    if config.getoption("--device") == stand_in.NAME:
        stand_in.register()


def pytest_collection_finish():
    """Spare the garbage collector the million objects of the imported libraries."""
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_collection_modifyitems(config, items):
    """Tests take turns at their first case and a later one, so that each layer has its share."""
    if not config.getoption("--quick"):
        return
    fast, kept = [item for item in items if not item.get_closest_marker("slow")], []
    for turn, (_, group) in enumerate(groupby(fast, lambda item: item.nodeid.split("[")[0])):
        cases = list(group)
        kept.append(cases[len(cases) * 3 // 5 if turn % 2 else 0])
    config.hook.pytest_deselected(items=list(set(items) - set(kept)))
    items[:] = kept
