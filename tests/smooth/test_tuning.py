"""With no options, the layer holds its degree and tracks the exact minimiser."""

import numpy as np
import pandas as pd
import pytest
import torch

from tests.helpers import dense
from tests.helpers.streams import adjacency, stream
from torchgl import OPADMM


def second_half(layer, xs, checks=10):
    """The mean degree and the mean tracking error."""
    half, degrees, errors = len(xs) // 2, [], []
    layer.update(xs[:half])
    for t, x in enumerate(xs[half:]):
        degrees.append(layer(x)[0].shape[1] / layer.num_nodes)
        if t % (half // checks) == 0:
            errors.append(dense.tracking_error(layer))
    return np.mean(degrees), np.mean(errors)


@pytest.mark.parametrize("degree", [3, 8, 15])
@pytest.mark.parametrize("name", ["los_speed", "molene_temperature", "beijing_pm25"])
@pytest.mark.slow
def test_real_series(shared, name, degree):
    xs = pd.read_csv(shared / f"data/{name}.csv").select_dtypes("number").to_numpy(np.float32)
    reached, error = second_half(OPADMM(xs.shape[1], avg_degree=degree, standardize=True), xs)
    assert reached == pytest.approx(degree, rel=0.15)
    assert error < 0.02


@pytest.mark.parametrize("degree", [3, 5.5, 15, 39])
@pytest.mark.slow
def test_simulated_series(backend, degree):
    layer = OPADMM(40, avg_degree=degree)
    reached, error = second_half(layer, stream(300, 40, missing=0.1, dtype=torch.float32))
    assert reached == pytest.approx(degree, rel=0.05)
    assert error < 0.02
    assert adjacency(layer.graph(), 40).sum(1).mean() == pytest.approx(1, rel=0.05)


def test_fixed_regularisation_with_tuned_steps(backend):
    layer = OPADMM(30, alpha=3, beta=0.5).double()
    assert second_half(layer, stream(200, 30))[1] < 0.005
    assert (float(layer.alpha), float(layer.beta)) == (3, 0.5)


def test_regularisation_far_too_weak_for_the_units(backend):
    assert second_half(OPADMM(30, alpha=1e-4, beta=1e-4).double(), stream(400, 30))[1] < 0.1


@pytest.mark.slow
def test_fixed_steps_with_a_degree(backend):
    reached, error = second_half(OPADMM(30, avg_degree=6, rho=0.5).double(), stream(1000, 30))
    assert reached == pytest.approx(6, rel=0.15)
    assert error < 0.1


@pytest.mark.slow
def test_follows_a_change_of_topology(backend):
    noise = torch.randn(400, 24, generator=torch.Generator().manual_seed(0))
    nodes, layer = torch.arange(24), OPADMM(24, avg_degree=3, forgetting=0.02)
    for groups in [nodes // 4, nodes % 6]:
        layer.update(noise[:200, groups] + 0.3 * noise[200:])
        same = (groups[:, None] == groups).fill_diagonal_(False)
        assert ((adjacency(layer.graph(), 24) > 0) != same).sum() <= 4  # of 72 true edges


@pytest.mark.parametrize("n", [2, 3])
def test_the_smallest_networks_are_complete(backend, n):
    layer = OPADMM(n).double()
    layer.update(stream(50, n))
    assert layer.graph()[0].shape[1] == n * (n - 1)
    assert dense.tracking_error(layer) < 0.01


@pytest.mark.parametrize("degree", [8, 15])
@pytest.mark.slow
def test_the_degree_settles_between_tight_clusters(backend, degree):
    """The degree leaps from 3 to 63 within a small range of θ, and a fixed gain would oscillate."""
    noise = torch.randn(2, 400, 64, generator=torch.Generator().manual_seed(0))
    xs = noise[0][:, torch.arange(64) // 4] + 0.1 * noise[1]
    layer = OPADMM(64, avg_degree=degree)
    layer.update(xs[:200])
    degrees = [layer(x)[0].shape[1] / 64 for x in xs[200:]]
    assert 0.6 * degree < min(degrees) <= max(degrees) < 1.4 * degree


def test_fixed_steps_stay_finite_at_the_edge_of_float32(backend):
    xs = 1e14 * stream(200, 3, dtype=torch.float32)
    xs[100:] *= 4
    layer = OPADMM(3, rho=1, forgetting=0.1)
    for x in xs:
        layer(x)
        assert all(b.isfinite().all() for b in [layer.w, layer.v, layer.lam, layer.beta])
