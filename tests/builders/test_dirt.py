"""The builders on tables with holes and ties."""

import numpy as np
import pytest
import torch

from benchmarks import holes, points
from benchmarks.holes import BUILDERS
from tests.builders.test_knn import table
from torchgl import learn_graph, weighted_knn_graph

pytestmark = pytest.mark.filterwarnings("ignore:the graph (falls|has)")


@pytest.mark.parametrize("name", BUILDERS)
def test_rows_that_are_mostly_holes_are_not_near_to_everything(name):
    y = np.arange(500) % 5
    x = table(500, 20) + table(5, 20, seed=1)[y]
    holed = x.clone()
    holed[:10, 2:] = torch.nan
    edge_index, _ = BUILDERS[name](holed)
    assert (edge_index[0] < 10).double().mean() < 0.03

    clean, dirty = (
        holes.accuracy(points.as_matrix(BUILDERS[name](rows), 500), y, whole=np.arange(10, 500))
        for rows in (x, holed)
    )
    assert dirty > clean - 2


@pytest.mark.parametrize("name", BUILDERS)
def test_a_series_that_starts_late_finds_its_group(name):
    groups = torch.arange(60) % 4
    x = table(4, 400)[groups] + 0.5 * table(60, 400, seed=1)
    x[0, :360] = torch.nan
    (sources, targets), _ = BUILDERS[name](x)
    assert set(groups[sources[targets == 0]].tolist()) == {0}


def test_many_equal_rows_are_refused_with_a_way_out():
    counts = np.random.default_rng(0).poisson(0.03, (5000, 20))
    with pytest.raises(ValueError, match=r"rows that equal others.*weighted_knn_graph"):
        learn_graph(counts)
    assert len(weighted_knn_graph(counts, 8)[1]) <= 2 * 8 * 5000


def test_the_gradient_at_one_edge_a_node():
    x, direction = table(800, 8).requires_grad_(), 1e-7 * table(800, 8, seed=1)

    def loss(x):
        return learn_graph(x, avg_degree=1)[1].square().sum()

    (gradient,) = torch.autograd.grad(loss(x), x)
    change = loss(x + direction) - loss(x - direction)
    torch.testing.assert_close(2 * (gradient * direction).sum(), change, rtol=1e-2, atol=1e-9)
    single = x.detach().float().requires_grad_()
    assert torch.autograd.grad(loss(single), single)[0].isfinite().all()
