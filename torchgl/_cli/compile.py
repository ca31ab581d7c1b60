"""`torchgl compile`: fill the cache of the CPU kernels, by calling what needs them."""

import argparse
import warnings

import torch

from torchgl import OPADMM, PredictiveGraph, learn_graph
from torchgl._cli.learning import Layer

THREADED_NODES = 2100  # enough for `OPADMM` to take the kernels that threads share


def run(args: argparse.Namespace) -> None:
    for name in args.dtype:
        compile_for(getattr(torch, name), args.all)
    print(f"The kernels for {' and '.join(args.dtype)} are ready.")


def compile_for(dtype: torch.dtype, everything: bool) -> None:
    """Without `everything`, leave out fixed steps, large networks and the search for candidates."""
    warnings.filterwarnings("ignore", "the graph falls into")
    xs = torch.randn(10, 9, dtype=dtype)
    default_layers: list[Layer] = [OPADMM(9, dtype=dtype), PredictiveGraph(9, dtype=dtype)]
    layers = list(default_layers)
    if everything:
        layers += [OPADMM(9, rho=1, dtype=dtype), OPADMM(9, candidates="auto", dtype=dtype)]
        OPADMM(THREADED_NODES, dtype=dtype)(torch.randn(THREADED_NODES))
        learn_graph(torch.randn(300, dtype=dtype), candidates="auto")
    for layer in layers:
        layer.update(xs)
        layer(xs[0])
        layer.graph()
    for layer in default_layers:
        cost = torch.ones(9, 9, requires_grad=True)
        torch.autograd.backward(layer.graph(cost)[1].sum())
