"""The layer's report on its own graph."""

import numpy as np
import pytest
import torch

from tests.helpers import dense
from tests.helpers.streams import assert_state, snapshot, stream
from torchgl import OPADMM

pytestmark = pytest.mark.usefixtures("backend")
S = dense.incidence(12)


@pytest.mark.parametrize("options", [{"iterations": 2}, {"alpha": 2, "beta": 3, "rho": 1}])
def test_it_matches_the_definitions_and_bounds_the_error(options):
    layer = OPADMM(12, **options).double()
    layer.update(stream(30, 12))
    before, report = snapshot(layer), layer.quality()
    assert_state(layer, before)
    w, z, v, alpha, beta = (before[name].numpy() for name in ["w", "z", "v", "alpha", "beta"])

    def objective(w):
        return 2 * z @ w + beta * w @ w - alpha * np.log(S @ w).sum()

    dual = (
        alpha * (1 - np.log(v)).sum() - ((S.T @ (alpha / v) - 2 * z).clip(0) ** 2).sum() / beta / 4
    )
    assert report == pytest.approx((objective(w), np.linalg.norm(S @ w - v), objective(w) - dual))
    exact = dense.minimiser(z, alpha, beta)
    assert report.gap >= objective(w) - objective(exact) >= beta * ((w - exact) ** 2).sum() > 0


def test_the_gap_closes_at_the_minimiser_without_the_nodes_never_read():
    x = stream(1, 12, 5)[0]
    x[3] = torch.nan
    layer = OPADMM(12, iterations=500).double()
    layer(x)
    assert 0 <= layer.quality().gap < 1e-20
    assert np.isfinite(layer.quality().objective)


def test_before_any_edge():
    layer = OPADMM(12, alpha=1, beta=1, rho=1)
    assert layer.quality() == (0, 0, 0)
    layer(stream(1, 12)[0])  # the paper's first iterate is w = 0
    assert layer.quality().objective == layer.quality().gap == np.inf
