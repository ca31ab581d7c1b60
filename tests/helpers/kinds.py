"""The layers and back ends that the conformance suite runs through."""

import os
from contextlib import nullcontext
from dataclasses import dataclass
from unittest import mock

import pytest
import torch

from torchgl import OPADMM, LearnedCost, PredictiveGraph
from torchgl._smooth.layer import SmoothLayer
from torchgl.baselines import OnlineDPG, OnlinePG, RunningKNN

LAYERS = [OPADMM, PredictiveGraph, RunningKNN]  # a new layer is added here, and nowhere else

compiles = pytest.mark.skipif(torch.__version__ < "2.13", reason="compiling needs torch 2.13")


def tensor_backend():
    """Layers that are made in this context take the code that CUDA tensors take."""
    return mock.patch.dict(os.environ, TORCHGL_BACKEND="tensor")


def in_tensors(n, **options):
    with tensor_backend():
        return OPADMM(n, **options)


@dataclass(frozen=True)
class Kind:
    """Makes layers from `OPADMM`'s options, of which each kind translates those that it lacks."""

    layer: type
    backend: str = "cpu"

    def __str__(self):
        return f"{self.layer.__name__}-{self.backend}"

    def __call__(self, n, **options):
        if not self.smooth:
            known = self.layer._method.options.argument_names()
            if "max_degree" in known and "avg_degree" in options:
                options["max_degree"] = options["avg_degree"]
            lacking = set(OPADMM._method.options.argument_names()) - set(known)
            options = {name: options[name] for name in options if name not in lacking}
        elif self.layer is not OPADMM:
            options.pop("avg_degree", None)
            options = {"alpha": 1, "beta": 1, "iterations": 3} | options
        with tensor_backend() if self.backend == "tensor" else nullcontext():
            return self.layer(n, **options)

    @property
    def smooth(self):
        return issubclass(self.layer, SmoothLayer)

    @property
    def directed(self):
        return self.layer._directed

    @property
    def statistic(self):
        """The buffer that sums up the samples, whatever the solver does."""
        if hasattr(self.layer, "_statistics"):
            return max(self.layer._statistics, key=lambda buffer: "P" in buffer.axes).key
        return "z" if self.smooth else "_cross"

    @property
    def rounding(self):
        """How far a block may be from its steps."""
        return {"rtol": 2e-3 * self.directed, "atol": 1e-4 * self.directed}

    def differentiable(self, xs):
        """Those of the samples that a graph's gradient reaches."""
        return list(xs) if self.smooth else []

    def learned_cost(self, n, **options):
        return LearnedCost(n, directed=self.directed, **options)

    def cost(self, n, *streams, seed=0):
        """Random factors from 0.5 to 1.5."""
        shape, generator = self.learned_cost(n)().shape, torch.Generator().manual_seed(seed)
        return 0.5 + torch.rand(*streams, *shape, generator=generator, dtype=torch.float64)


SMOOTH = [Kind(OPADMM), Kind(OPADMM, "tensor")]
CLASSES = [Kind(layer) for layer in LAYERS]  # for tests that no back end affects
# These have streams, ranks, candidates, and the stage that clips and detrends.
FULL = [*CLASSES, *(Kind(layer, "tensor") for layer in LAYERS if layer._method.kernels)]
WITH_KERNELS = [kind for kind in FULL if kind.layer._method.kernels]
ALL = [*FULL, Kind(OnlinePG, "tensor"), Kind(OnlineDPG, "tensor")]
