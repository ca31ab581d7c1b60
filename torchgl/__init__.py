"""Learn a graph from streaming signals, one step at a time, in front of any GNN."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

import torch

from torchgl import baselines, synthetic
from torchgl._builders.knn import weighted_knn_graph
from torchgl._builders.latent import LatentGraph
from torchgl._builders.learn import learn_graph
from torchgl._core.cost import LearnedCost
from torchgl._filling.filler import GapFiller
from torchgl._predictive.layer import PredictiveGraph
from torchgl._smooth.exact.solve import solve
from torchgl._smooth.opadmm import OPADMM

if TYPE_CHECKING:
    from torchgl._analysis.compare.ranking import compare_graphs
    from torchgl._analysis.links.find import find_links
    from torchgl._filling.gaps import fill_gaps

__all__ = [
    "OPADMM",
    "GapFiller",
    "LatentGraph",
    "LearnedCost",
    "PredictiveGraph",
    "baselines",
    "compare_graphs",
    "fill_gaps",
    "find_links",
    "learn_graph",
    "solve",
    "synthetic",
    "weighted_knn_graph",
]
__version__ = "0.3.0"

# These need pandas or an extra, and are imported when they are first used.
_LAZY_FUNCTIONS = {
    "compare_graphs": "torchgl._analysis.compare.ranking",
    "fill_gaps": "torchgl._filling.gaps",
    "find_links": "torchgl._analysis.links.find",
}
_LAZY_MODULES = ("data", "lightning", "plot", "pyg", "transforms")

# Modules that old pickles name, and those that now hold what they held.
_MOVED_MODULES = {
    "torchgl._layer": "torchgl",
    "torchgl._cost": "torchgl",
    "torchgl._learn": "torchgl",
    "torchgl._solve": "torchgl",
    "torchgl._settings": "torchgl._smooth.legacy",
    "torchgl._quality": "torchgl._smooth.quality",
    "torchgl._smooth.solve": "torchgl._smooth.exact.solve",
    "torchgl._smooth.knn": "torchgl._builders.knn",
    "torchgl._smooth.learn": "torchgl._builders.learn",
}
sys.modules.update({old: sys.modules[new] for old, new in _MOVED_MODULES.items()})

# Pickles of version 0.1 have the classes directly under the package. `weights_only` goes by name.
torch.serialization.add_safe_globals(
    [(cls, f"torchgl.{cls.__name__}") for cls in (OPADMM, PredictiveGraph, LearnedCost)]
)


def __getattr__(name: str) -> Any:
    if name in _LAZY_MODULES:
        return importlib.import_module(f"torchgl.{name}")
    if name in _LAZY_FUNCTIONS:
        return getattr(importlib.import_module(_LAZY_FUNCTIONS[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
