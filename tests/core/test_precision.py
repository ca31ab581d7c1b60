"""Long runs in float32, and readings with too few digits."""

import re
import warnings

import pytest
import torch

from tests.helpers.kinds import WITH_KERNELS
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


@pytest.mark.parametrize("kind", WITH_KERNELS, ids=str)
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


def said(layer, xs, block):
    with warnings.catch_warnings(record=True, action="always") as notes:
        for part in xs.split(block):
            layer.update(part)
    return [str(note.message) for note in notes]


@pytest.mark.parametrize("block", [1, 80])
@pytest.mark.parametrize(
    ("xs", "cause"),
    [
        ((1013 + XS).bfloat16(), 'come as torch.bfloat16.*"bf16-mixed"'),
        ((1013 + XS).half(), "come as torch.float16"),
        ((50 + 0.02 * XS).bfloat16(), "come as torch.bfloat16"),
        ((1e9 + XS).float(), "come as torch.float32"),
        (1e9 + XS, r"the layer is torch.float32.*\.double\(\)"),
        (XS + 1e9 * torch.eye(8)[3], "at node 3: the layer is torch.float32"),
        (1e-17 * XS, r"too small for torch.float32.*\.double\(\)"),
    ],
)
def test_too_few_digits_are_named_once(each_class, xs, cause, block):
    (message,) = said(each_class(8, standardize=True), xs[:80], block)
    assert re.search(cause, message)


@pytest.mark.parametrize("xs", [1e9 + XS, 1e-17 * XS])
def test_the_way_out_gives_the_right_graph(each_class, xs):
    layer, plain = (each_class(8, standardize=True).double() for _ in range(2))
    assert not said(layer, xs[:200], 50)
    plain.update(XS[:200])
    assert relative(adjacency(layer.graph(), 8), adjacency(plain.graph(), 8)) < 1e-4


@pytest.mark.parametrize(
    "xs", [XS.bfloat16(), (1013 + XS).float(), (XS > 0).half(), (5 * XS).long()]
)
def test_enough_digits_get_no_warning(each_class, xs):
    xs = xs[:150].index_fill(1, torch.tensor(2), 7)  # with a stuck sensor
    assert not said(each_class(8, standardize=True), xs, 1)
