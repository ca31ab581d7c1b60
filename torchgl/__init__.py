"""Learn a graph from streaming signals, one step at a time, in front of any GNN."""

import importlib
from types import ModuleType

from torchgl import baselines, synthetic
from torchgl._cost import LearnedCost
from torchgl._layer import OPADMM
from torchgl._learn import learn_graph
from torchgl._solve import solve

__all__ = ["OPADMM", "LearnedCost", "baselines", "learn_graph", "solve", "synthetic"]
__version__ = "0.1.0"


def __getattr__(name: str) -> ModuleType:
    """Import on first use the modules that bring another library with them."""
    if name in ("data", "lightning", "plot", "pyg", "transforms"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
