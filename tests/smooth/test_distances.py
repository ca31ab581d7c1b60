"""Running distances: missing readings and standardisation."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.distance import pdist

from tests.helpers import dense
from tests.helpers.streams import adjacency, by_node, relative, stream
from torchgl import OPADMM
from torchgl._core.precision import MAX_COUNT

pytestmark = pytest.mark.usefixtures("backend")


def test_z_is_in_pdist_order():
    xs = stream(30, 21)
    layer = OPADMM(21, forgetting=0).double()
    layer.update(xs)
    np.testing.assert_allclose(layer.z, pdist(xs.T, "sqeuclidean") / 30)


@pytest.mark.parametrize(("forgetting", "debias"), [(0, True), (0.1, True), (0.1, False)])
def test_a_pair_learns_only_when_both_ends_are_read(forgetting, debias):
    xs = by_node(stream(50, 19, 2, missing=0.2))
    xs[5:9], xs[30:], xs[12] = stream(4, 19, 2, seed=1), stream(20, 19, 2, seed=2), torch.nan
    layer = OPADMM(19, forgetting=forgetting, debias=debias).double()
    for x, z in zip(xs, dense.distances(xs.numpy(), forgetting, debias), strict=True):
        layer(x)
        np.testing.assert_allclose(layer.z, z, rtol=1e-12)


def test_a_full_pair_count_falls_back_to_the_step_count():
    layer = OPADMM(3, forgetting=0).double()
    layer(torch.tensor([0.0, 1.0, torch.nan]))
    layer._partial.view(torch.int16)[0], layer._steps[()] = MAX_COUNT - 1, 49_999
    layer(torch.tensor([0.0, 3.0, torch.nan]))
    assert float(layer.z[0]) == pytest.approx(1 + 8 / 50_000, abs=1e-12)
    layer(torch.tensor([0.0, 3.0, torch.nan]))
    assert layer._partial.view(torch.int16)[0] == MAX_COUNT


@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"alpha": 1, "beta": 1, "rho": 1}])
def test_a_node_never_read_has_no_edges(options):
    xs = stream(100, 12)
    xs[:, 4] = torch.nan
    layer = OPADMM(12, **options).double()
    layer.update(xs)
    degrees = adjacency(layer.graph(), 12).sum(1)
    assert (degrees > 0).tolist() == [node != 4 for node in range(12)]


def test_a_late_node_is_no_hub():
    xs = stream(300, 40)
    xs[:200, 0] = torch.nan
    layer = OPADMM(40, avg_degree=4).double()
    layer.update(xs[:210])
    degrees = [int((layer(x)[0][0] == 0).sum()) for x in xs[210:]]
    assert 1 <= min(degrees) <= max(degrees) <= 10


def test_standardize_uses_the_past_and_present_only():
    xs = stream(40, 7, missing=0.1) * torch.arange(1, 8) + 100
    past = pd.DataFrame(xs.numpy()).expanding(min_periods=3)
    scaled = ((xs.numpy() - past.mean()) / past.std(ddof=0)).to_numpy()
    layer = OPADMM(7, forgetting=0, standardize=True).double()
    for x, z in zip(xs, dense.distances(scaled), strict=True):
        layer(x)
        np.testing.assert_allclose(layer.z, z, rtol=1e-9)


@pytest.mark.slow
def test_standardize_removes_each_features_units():
    xs = stream(200, 15, 2)
    units = torch.logspace(-4, 4, 30, dtype=torch.float64).view(15, 2)
    plain, scaled = (OPADMM(15, avg_degree=4, standardize=True).double() for _ in range(2))
    plain.update(xs)
    scaled.update((xs + 5) * units)
    assert relative(scaled.w, plain.w) < 1e-9


def test_standardize_leaves_a_stuck_node_out():
    xs = stream(100, 10)
    xs[:, 0] = 7
    layer = OPADMM(10, avg_degree=3, standardize=True).double()
    layer.update(xs)
    assert layer.graph()[0].unique().tolist() == list(range(1, 10))
