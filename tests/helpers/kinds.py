"""The layers and back ends that the conformance suite runs through. A new layer is added here."""

import os
from contextlib import nullcontext
from dataclasses import dataclass
from unittest import mock

import torch

from torchgl import OPADMM, LearnedCost
from torchgl.baselines import OnlineDPG, OnlinePG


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
        if self.layer is not OPADMM:
            options.pop("avg_degree", None)
            options = {"alpha": 1, "beta": 1, "iterations": 3} | options
        with tensor_backend() if self.backend == "tensor" else nullcontext():
            return self.layer(n, **options)

    @property
    def statistic(self):
        """The buffer that sums up the samples, whatever the solver does."""
        return "z"

    @property
    def rounding(self):
        """How far a block may be from its steps."""
        return {"rtol": 0, "atol": 0}

    def learned_cost(self, n, **options):
        return LearnedCost(n, **options)

    def cost(self, n, *streams, seed=0):
        """Random factors from 0.5 to 1.5."""
        shape, generator = self.learned_cost(n)().shape, torch.Generator().manual_seed(seed)
        return 0.5 + torch.rand(*streams, *shape, generator=generator, dtype=torch.float64)


SMOOTH = [Kind(OPADMM), Kind(OPADMM, "tensor")]
FULL = [*SMOOTH]  # with streams, ranks, candidates and `robust`
ALL = [*FULL, Kind(OnlinePG, "tensor"), Kind(OnlineDPG, "tensor")]
CLASSES = [kind for kind in FULL if kind.backend == "cpu"]  # for tests that no back end affects
