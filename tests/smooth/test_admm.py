"""With `rho`, the layer is the paper's algorithm."""

import numpy as np
import pytest
import torch

from tests.helpers import dense
from tests.helpers.streams import stream
from torchgl import OPADMM

FIXED = {"alpha": 1.3, "beta": 0.6, "rho": 0.7, "tau1": 0.05, "tau2": 0.9}


@pytest.mark.parametrize("run", ["average", "forgetting"])
def test_matches_the_authors_code(backend, shared, run):
    reference = np.load(shared / "reference/trajectories.npz")
    options = {name: float(reference[name]) for name in [*FIXED, "forgetting"]}
    options |= {"forgetting": 0} if run == "average" else {"debias": False}
    layer = OPADMM(12, dtype=torch.float64, **options)
    for x, w in zip(reference["x"], reference[f"opadmm_{run}"], strict=True):
        layer(x)
        np.testing.assert_allclose(layer.w, w, rtol=0, atol=1e-9)


@pytest.mark.parametrize("iterations", [1, 4])
@pytest.mark.parametrize(("forgetting", "debias"), [(0, True), (0.05, True), (0.05, False)])
def test_matches_the_equations(backend, forgetting, debias, iterations):
    xs = 0.3 * stream(60, 9, 2)
    layer = OPADMM(9, **FIXED, forgetting=forgetting, debias=debias, iterations=iterations).double()
    zs = dense.distances(xs.numpy(), forgetting, debias)
    for x, expected in zip(xs, dense.padmm(zs, 9, **FIXED, iterations=iterations), strict=True):
        layer(x)
        for ours, theirs in zip([layer.w, layer.v, layer.lam], expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-12)
    assert 0 < (layer.w > 0).sum() < 36


@pytest.mark.parametrize("rho", [0.3, 3, 10])
def test_default_taus_converge(backend, rho):
    """The sign that the paper prints has the same fixed point, but diverges at the larger ρ."""
    layer = OPADMM(6, alpha=2, beta=3, rho=rho, iterations=3000).double()
    layer(stream(1, 6, 3)[0])
    assert dense.tracking_error(layer) < 1e-6


def test_v_does_not_cancel_in_float32(backend):
    """Here v̄ is about -1000 and the root 1e-6, which the textbook formula rounds to 0."""
    layer = OPADMM(2, alpha=1e-3, beta=1, rho=1, tau2=1)
    layer.lam.fill_(-1e3)
    layer(torch.tensor([0.0, 100.0]))
    assert layer.v.tolist() == pytest.approx([1e-6, 1e-6], rel=1e-4)


def test_the_tests_own_solver_is_right(shared):
    reference = np.load(shared / "reference/solutions.npz")
    for alpha, beta, w in zip(reference["alpha"], reference["beta"], reference["w"], strict=True):
        np.testing.assert_allclose(dense.minimiser(reference["z"], alpha, beta), w, atol=1e-8)
