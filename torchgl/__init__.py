"""Learn a graph from streaming signals, one step at a time, in front of any GNN.

Names are imported when they are first used, so that `torchgl --help` does not wait for torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from torchgl import _startup

if TYPE_CHECKING:
    from torchgl import baselines, synthetic
    from torchgl._analysis.compare import compare_graphs
    from torchgl._analysis.gaps import fill_gaps
    from torchgl._analysis.links import find_links
    from torchgl._core.cost import LearnedCost
    from torchgl._filling.filler import GapFiller
    from torchgl._predictive.layer import PredictiveGraph
    from torchgl._smooth.knn import weighted_knn_graph
    from torchgl._smooth.learn import learn_graph
    from torchgl._smooth.opadmm import OPADMM
    from torchgl._smooth.solve import solve

__all__ = [
    "OPADMM",
    "GapFiller",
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
__version__ = "0.1.0"

_HOMES = {
    "OPADMM": "_smooth.opadmm",
    "PredictiveGraph": "_predictive.layer",
    "GapFiller": "_filling.filler",
    "fill_gaps": "_analysis.gaps",
    "LearnedCost": "_core.cost",
    "compare_graphs": "_analysis.compare",
    "find_links": "_analysis.links",
    "learn_graph": "_smooth.learn",
    "solve": "_smooth.solve",
    "weighted_knn_graph": "_smooth.knn",
}
_MODULES = ("baselines", "data", "lightning", "plot", "pyg", "synthetic", "transforms")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    importlib.import_module("torch")  # on its own, as `_startup` acts when it is there
    public = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    public.__module__ = __name__  # a pickle records where it lives, which has to stay the same
    globals()[name] = public
    return public


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_startup.alias_old_modules()
_startup.register_operators([home for home in _HOMES.values() if not home.startswith("_analysis")])
