"""Long runs in float32."""

import pytest
import torch

from tests.helpers.kinds import FULL
from tests.helpers.streams import adjacency, random_links, relative, system
from torchgl import OPADMM, PredictiveGraph

XS = system(random_links(8), 4000)


def drifting(steps):
    slopes = torch.linspace(-3, 3, 8) * torch.linspace(0, 1, steps)[:, None]
    return (XS.repeat(steps // len(XS), 1) + 1000 + slopes).float()


@pytest.mark.slow
def test_with_no_forgetting_the_running_mean_of_opadmm_goes_on_moving():
    options = {"avg_degree": 3, "forgetting": 0, "standardize": True}
    single, double, xs = OPADMM(8, **options), OPADMM(8, **options).double(), drifting(200_000)
    single.update(xs)
    double.update(xs)
    assert relative(single.w, double.w) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("detrend", [0, 12])
def test_and_so_do_those_of_the_predictive_graph_step_by_step(detrend):
    single, double = (PredictiveGraph(8, forgetting=0, detrend=detrend) for _ in range(2))
    double.double().update(xs := drifting(100_000))
    for x in xs.split(1):
        single.update(x)
    assert relative(adjacency(single.graph(), 8), adjacency(double.graph(), 8)) < 1e-3


@pytest.mark.parametrize("kind", FULL[:4], ids=str)
def test_after_a_million_steps_a_small_change_still_moves_the_mean(kind):
    single = kind(8, forgetting=0, standardize=True, detrend=0)
    single.update(XS[:50] + 1000)
    count = single._weight if kind.directed else single._reads
    count.fill_(10**6)
    start = single._mean.clone()
    for _ in range(200):
        single.update(torch.full((1, 8), 1010.0))
    expected = start + (1010 - start) * 200 / 10**6
    torch.testing.assert_close(single._mean, expected, rtol=0, atol=2e-4)
