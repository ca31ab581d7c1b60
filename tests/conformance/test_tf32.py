"""With `set_float32_matmul_precision("high")`, emulated by rounding the factors of products."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers.streams import adjacency, relative, stream
from torchgl import GapFiller, PredictiveGraph, learn_graph, weighted_knn_graph

PRODUCTS = {"mm", "bmm", "addmm", "addmm_", "baddbmm", "baddbmm_", "matmul"}
XS = (stream(300, 20) + 30 * stream(300, 1, seed=1)).float()  # a strong common factor


class TF32(TorchDispatchMode):
    """It keeps 2 bits in place of 10, so that no product goes unnoticed."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator.overloadpacket.__name__ in PRODUCTS and args[0].dtype == torch.float32:
            factors = [(t.contiguous().view(torch.int32) + 2**20) & -(2**21) for t in args[-2:]]
            args = (*args[:-2], *(t.view(torch.float32) for t in factors))
        return operator(*args, **kwargs or {})


@pytest.fixture(autouse=True)
def high():
    torch.set_float32_matmul_precision("high")
    yield
    assert torch.get_float32_matmul_precision() == "high"
    torch.set_float32_matmul_precision("highest")


def predictive():
    layer = PredictiveGraph(20, horizon=0)
    layer.update(XS[:-1])
    return adjacency(layer(XS[-1]), 20)


def filled():
    gaps = stream(300, 20, missing=0.1).isnan()
    return GapFiller(20).scan(XS.masked_fill(gaps, torch.nan), weighted_knn_graph(XS.T, 3))[gaps]


def built():
    return torch.cat([learn_graph(XS.T)[1], weighted_knn_graph(XS.T, 3)[1]])


@pytest.mark.parametrize("result", [predictive, filled, built])
def test_results_keep_their_digits(result, backend):
    expected = result()
    with TF32():
        assert relative(result(), expected) < 1e-4


@pytest.mark.parametrize("result", [predictive, filled])
def test_they_would_not_in_float32(result, monkeypatch):
    monkeypatch.setenv("TORCHGL_BACKEND", "tensor")
    expected = result()
    monkeypatch.setattr("torchgl._core.products._is_rounding_allowed", lambda: False)
    with TF32():
        assert relative(result(), expected) > 2e-3
