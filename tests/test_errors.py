"""Bad options and bad input are named, and change nothing."""

import re

import pytest
import torch
from streams import assert_state, snapshot, stream

from torchgl import OPADMM

XS = stream(20, 11, dtype=torch.float32)


def spoiled(value):
    xs = XS.clone()
    xs[7, 3] = value
    return xs


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"num_nodes": 1}, ValueError, "at least 2, got 1"),
        ({"num_nodes": 4.0}, TypeError, "num_nodes to be an integer, got 4.0"),
        ({"avg_degree": 11}, ValueError, "between 1 and num_nodes - 1 = 10, got 11"),
        ({"avg_degree": 0}, ValueError, "got 0"),
        ({"avg_degree": "8"}, TypeError, "avg_degree to be a number, got '8'"),
        ({"avg_degree": 3, "alpha": 1, "beta": 1}, ValueError, "either avg_degree or alpha"),
        ({"alpha": 1}, ValueError, "both alpha and beta or neither, got alpha=1 and beta=None"),
        ({"alpha": 1, "beta": 0}, ValueError, "beta to be positive and finite, got 0"),
        ({"alpha": float("nan"), "beta": 1}, ValueError, "got nan"),
        ({"forgetting": 1.5}, ValueError, "between 0 and 1, got 1.5"),
        ({"forgetting": 0, "debias": False}, ValueError, "no sample would have any weight"),
        ({"forgetting": 1, "standardize": True}, ValueError, "one sample has no spread"),
        ({"tau1": 0.1}, ValueError, "expected rho with tau1 or tau2"),
        ({"rho": -1}, ValueError, "rho to be positive"),
        ({"rho": 2, "tau1": 0.025}, ValueError, "(2 rho (num_nodes - 1)) = 0.025 to converge"),
        ({"rho": 2, "tau2": 0.6}, ValueError, "1 / rho = 0.5 to converge, got 0.6"),
        ({"iterations": 0}, ValueError, "iterations to be at least 1, got 0"),
        ({"num_streams": 0}, ValueError, "num_streams to be at least 1, got 0"),
        ({"dtype": torch.int32}, TypeError, "a floating dtype, got torch.int32"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=re.escape(message)):
        OPADMM(**{"num_nodes": 11, **options})


@pytest.mark.parametrize(
    ("method", "x", "error", "message"),
    [
        ("forward", XS[0, :10], ValueError, "shape [11] or [11, F] with F >= 1, got [10]"),
        ("forward", XS, ValueError, "got [20, 11]; update() takes several steps"),
        ("forward", XS[0, 0], ValueError, "got []"),
        ("forward", torch.ones(11, 0), ValueError, "got [11, 0]"),
        ("forward", torch.ones(11, 2), ValueError, "expected F = 1 features a node"),
        ("forward", XS[0].to("meta"), ValueError, "device, cpu, got meta"),
        ("forward", XS[0].tolist(), TypeError, "a tensor or a NumPy array, got list"),
        ("forward", XS[0] * 1j, TypeError, "real numbers, got torch.complex64"),
        ("forward", spoiled(-torch.inf)[7], ValueError, "got -inf at node 3"),
        ("update", XS[0], ValueError, "shape [T, 11] or [T, 11, F] with F >= 1, got [11]"),
        ("update", XS.T, ValueError, "got [11, 20]"),
        ("update", spoiled(1e30), ValueError, "node 3 in step 7 of this call (step 27 of the"),
    ],
)
def test_bad_input_changes_nothing(backend, method, x, error, message):
    layer = OPADMM(11, standardize=True)
    layer.update(XS)
    before = snapshot(layer)
    with pytest.raises(error, match=re.escape(message)):
        getattr(layer, method)(x)
    assert_state(layer, before)


@pytest.mark.parametrize("method", ["scan", "update"])
@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (torch.ones(11, 11), "a cost of shape [55], one for each pair"),
        (torch.ones(55, device="meta"), "cost on the layer's device, cpu, got meta"),
        (torch.arange(55), "positive and finite in torch.float32, got 0 at pair 0"),
        (torch.arange(9.0, -46, -1).log().exp().clamp(min=1), "got nan at pair 10"),
        (torch.full([55], 1e300, dtype=torch.float64), "got inf at pair 0"),
    ],
)
def test_a_bad_cost_changes_nothing(method, cost, message):
    layer = OPADMM(11)
    with pytest.raises(ValueError, match=re.escape(message)):
        getattr(layer, method)(XS, cost)
    assert_state(layer, snapshot(OPADMM(11)))


def test_an_unchecked_bad_cost_counts_as_one(backend):
    cost = torch.tensor([0, -1, torch.nan, torch.inf, 1]).repeat(11).requires_grad_()
    graphs = OPADMM(11, check_input=False).scan(XS, cost)
    torch.testing.assert_close(graphs, OPADMM(11).scan(XS))
    graphs[-1][1].square().sum().backward()
    assert cost.grad.view(11, 5).any(0).tolist() == [False, False, False, False, True]


def test_a_buffer_replaced_by_a_shorter_one_is_refused():
    layer = OPADMM(11)
    layer(XS[0])
    layer.z = torch.ones(5)
    with pytest.raises(ValueError, match=r"z to be .* shape \[55\], got .* shape \[5\]"):
        layer(XS[0])


def test_eval_mode_checks_the_shape_too():
    with pytest.raises(ValueError, match=re.escape("got [10]")):
        OPADMM(11).eval()(XS[0, :10])


def test_an_unchecked_infinity_is_a_missing_reading(backend):
    unchecked, missing = OPADMM(11, check_input=False), OPADMM(11)
    unchecked.update(spoiled(torch.inf))
    missing.update(spoiled(torch.nan))
    assert_state(unchecked, snapshot(missing))


def test_an_empty_block_is_no_step():
    layer = OPADMM(11)
    layer.update(XS[:0])
    assert_state(layer, snapshot(OPADMM(11)))
