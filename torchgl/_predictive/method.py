"""The method, with its back ends."""

from torchgl import _kernels
from torchgl._core.dispatch.method import Method
from torchgl._core.state.layout import Buffers
from torchgl._predictive.options import PredictiveOptions
from torchgl._predictive.sources import Sources
from torchgl._predictive.tensor.backend import Predictive


def load_kernels() -> type[Predictive] | None:
    module = _kernels.load("torchgl._predictive.cpu.backend")
    return None if module is None else module.PredictiveKernels


def _sources(options: PredictiveOptions, buffers: Buffers) -> Sources:
    return Sources.of(buffers)


METHOD = Method("PredictiveGraph", 3, PredictiveOptions, _sources, Predictive, load_kernels)
