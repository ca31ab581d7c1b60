"""Learn a graph from streaming signals, one step at a time, in front of any GNN."""

import importlib
import os
import sys
from types import ModuleType

__all__ = [
    "OPADMM",
    "LearnedCost",
    "PredictiveGraph",
    "baselines",
    "compare_graphs",
    "learn_graph",
    "solve",
    "synthetic",
]
__version__ = "0.1.0"


def _only_prints_help() -> bool:
    """Whether this process is `torchgl --help`, which should not wait seconds for torch."""
    program, *flags = sys.argv or [""]
    program = sys.orig_argv[-len(sys.argv)] if program == "-m" else os.path.basename(program)
    named = program in ("torchgl", "torchgl.exe", "-mtorchgl")
    return named and (not flags or flags[-1] in ("-h", "--help", "--version")) and "--" not in flags


if not _only_prints_help():
    from torchgl import _legacy, baselines, synthetic
    from torchgl._batch.learn import learn_graph
    from torchgl._batch.solve import solve
    from torchgl._compare import compare_graphs
    from torchgl._layers.cost import LearnedCost
    from torchgl._layers.opadmm import OPADMM
    from torchgl._layers.predictive import PredictiveGraph

    # A pickle records where a class or function lives, so that has to be a place that stays.
    for _public in (OPADMM, LearnedCost, PredictiveGraph, compare_graphs, learn_graph, solve):
        _public.__module__ = __name__
    _legacy.install()


def __getattr__(name: str) -> ModuleType:
    """Import on first use the modules that bring another library with them."""
    if name in ("data", "lightning", "plot", "pyg", "transforms"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
