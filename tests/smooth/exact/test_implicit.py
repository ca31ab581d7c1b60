"""Gradients through the layer, against finite differences and the exact solver."""

import copy

import numpy as np
import pytest
import torch

from tests.helpers import dense
from tests.helpers.streams import adjacency, assert_state, relative, snapshot, stream
from torchgl import OPADMM, solve
from torchgl._smooth.exact import newton
from torchgl._smooth.exact.cpu import backend as kernels

N, P = 8, 28
FIXED = {"alpha": 2, "beta": 0.5}


def random(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


COST, SCORES = 0.5 + random(P), random(N, N, seed=1) - 0.5


def loss(graph):
    return (adjacency(graph, N) * SCORES).sum()


@pytest.mark.parametrize(
    "options", [{}, {"standardize": True}, {"debias": False, "forgetting": 0.2, "sparse": False}]
)
def test_gradcheck_of_a_converged_step(options):
    xs = stream(9, N, 2, missing=0.1, seed=3)
    xs[:, 0] = torch.nan  # a node that is never read
    layer = OPADMM(N, **FIXED, **options, iterations=3000).double()
    layer.update(xs[:-1], COST)
    gaps = xs[-1].isnan()
    assert gaps[1:].any()

    def step(x, cost):
        return adjacency(copy.deepcopy(layer)(x.masked_fill(gaps, torch.nan), cost), N)

    inputs = xs[-1].nan_to_num().requires_grad_(), COST.clone().requires_grad_()
    assert torch.autograd.gradcheck(step, inputs, atol=1e-6)
    assert all(grad.any() for grad in torch.autograd.grad((step(*inputs) * SCORES).sum(), inputs))


def test_the_solver_sees_cost_times_z_and_the_buffer_keeps_z(backend):
    xs, cost = stream(150, N), COST.clone().requires_grad_()
    layer, plain = OPADMM(N, avg_degree=3).double(), OPADMM(N, avg_degree=3).double()
    plain.update(xs)
    layer.update(xs[:-1], cost)
    graph = layer(xs[-1], cost)
    assert torch.equal(layer.z, plain.z)
    assert relative(layer.w, plain.w) > 0.1
    assert layer.quality(cost).gap < 1e-3 * layer.quality().gap

    exact = solve(cost * layer.z, alpha=layer.alpha, beta=layer.beta)
    assert relative(layer.w, exact.detach()) < 0.01
    scores = (SCORES + SCORES.T)[tuple(torch.triu_indices(N, N, 1))]
    ours, expected = (torch.autograd.grad(y, cost)[0] for y in (loss(graph), exact @ scores))
    assert relative(ours, expected) < 0.01


def test_the_gradient_is_taken_at_the_current_iterate(backend):
    layer, cost = OPADMM(N, **FIXED, rho=0.3).double(), COST.clone().requires_grad_()
    layer.update(stream(30, N), cost)
    loss(layer(stream(1, N, seed=1)[0], cost)).backward()
    w, z, S = layer.w.numpy(), layer.z.numpy(), dense.incidence(N)
    assert relative(layer.w, solve(COST * layer.z, **FIXED)) > 0.01

    SA, g = S * (w > 0), (SCORES + SCORES.T).numpy()[np.triu_indices(N, 1)] * (w > 0)
    H = SA @ SA.T / (2 * FIXED["beta"]) + np.diag((S @ w) ** 2 / FIXED["alpha"])
    expected = (SA.T @ np.linalg.solve(H, SA @ g) / (2 * FIXED["beta"]) - g) / FIXED["beta"]
    np.testing.assert_allclose(cost.grad, z * expected, atol=1e-9)


@pytest.mark.parametrize("sparse", [True, False])
def test_one_backward_pass_after_many_steps_equals_one_after_each(backend, sparse):
    def gradients(run):
        xs, cost = stream(20, N, 2, missing=0.1).requires_grad_(), COST.clone().requires_grad_()
        layer = OPADMM(N, avg_degree=3, standardize=True, sparse=sparse).double()
        run(layer, xs, cost)
        assert not any(buffer.requires_grad for buffer in layer.buffers())
        return xs.grad, cost.grad

    def each(layer, xs, cost):
        for t in range(len(xs)):
            loss(layer(xs[t], cost)).backward()

    def late(layer, xs, cost):
        graphs = [layer(x, cost) for x in xs]
        layer.reset_state()
        sum(map(loss, graphs)).backward()

    expected = gradients(each)
    assert all(grad.isfinite().all() and grad.any() for grad in expected)
    torch.testing.assert_close(gradients(late), expected)
    scanned = gradients(lambda layer, *inputs: sum(map(loss, layer.scan(*inputs))).backward())
    torch.testing.assert_close(scanned, expected)


def test_a_graph_depends_on_its_own_sample_alone():
    xs = stream(10, N).requires_grad_()
    loss(OPADMM(N, avg_degree=3).double().scan(xs)[6]).backward()
    assert xs.grad.any(1).nonzero().tolist() == [[6]]


def test_asking_for_gradients_changes_no_result(backend):
    xs, tracked, plain = stream(20, N), OPADMM(N).double(), OPADMM(N).double()
    graphs = tracked.scan(xs.clone().requires_grad_(), torch.ones(P, requires_grad=True))
    torch.testing.assert_close(graphs, plain.scan(xs), rtol=0, atol=0)
    with torch.no_grad():
        assert not tracked(xs[0].clone().requires_grad_())[1].requires_grad


def test_eval_mode_follows_a_cost_and_leaves_the_state_alone(backend):
    layer, cost = OPADMM(N, **FIXED, standardize=True).double(), COST.clone().requires_grad_()
    layer.update(stream(50, N, 2))
    before, x = snapshot(layer), stream(1, N, 2)[0].requires_grad_()
    graph = layer.eval()(x, cost)
    assert_state(layer, before)
    exact = solve(cost * layer.z, **FIXED)
    torch.testing.assert_close(
        adjacency(graph, N)[tuple(torch.triu_indices(N, N, 1))], exact, atol=1e-4, rtol=0
    )
    graph[1].sum().backward()
    assert relative(cost.grad, torch.autograd.grad(2 * exact.sum(), cost)[0]) < 1e-3
    assert x.grad is None


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_two_linear_solvers_agree(monkeypatch, dtype):
    def gradient():
        cost = torch.ones(60 * 59 // 2, dtype=dtype, requires_grad=True)
        graphs = OPADMM(60, dtype=dtype).scan(stream(30, 60, dtype=dtype), cost)
        return torch.autograd.grad(1e-20 * sum(w.square().sum() for _, w in graphs), cost)[0]

    in_kernels = gradient()
    monkeypatch.setattr(kernels, "solve_hessian", newton.solve_hessian)
    assert relative(gradient(), in_kernels) < 1e-4


def test_an_overflowed_gradient_stays_visible():
    cost = torch.ones(P, requires_grad=True)
    (OPADMM(N)(stream(1, N)[0], cost)[1].sum() * torch.inf).backward()
    assert not cost.grad.isfinite().all()
