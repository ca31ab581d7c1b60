"""Costs, and `graph(cost)`."""

import re

import pytest
import torch

from tests.helpers.kinds import compiles
from tests.helpers.streams import adjacency, assert_state, relative, snapshot, stream

XS = stream(121, 9, missing=0.02)
XS = XS[1:] + 0.8 * XS[:-1].roll(1, 1)
LIST = (torch.rand(9, 9, generator=torch.Generator().manual_seed(0)) < 0.7).nonzero().T
MATRIX = 0.6 + torch.rand(9, 9, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
FORMS = {
    "all": {},
    "list": {"candidates": LIST},
    "streams": {"num_streams": 2},
    "dense": {"sparse": False},
}


def warm(kind, **options):
    layer = kind(9, avg_degree=3, standardize=True, **options).double()
    layer.update(torch.stack([XS, XS.flip(0)], 1) if "num_streams" in options else XS)
    return layer


@pytest.mark.parametrize("form", FORMS)
def test_the_gradient_of_the_graph_under_a_cost_matches_finite_differences(kind, form):
    layer = warm(kind, **FORMS[form])
    before, cost = snapshot(layer), MATRIX.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda c: layer.graph(c)[1], cost, fast_mode=True)
    layer.graph(cost)[1].square().sum().backward()
    assert cost.grad.count_nonzero() >= 9
    torch.testing.assert_close(layer.eval().graph(cost), layer.train().graph(cost), rtol=0, atol=0)
    assert_state(layer, before)


@pytest.mark.parametrize("form", FORMS)
def test_it_is_the_graph_that_steps_under_that_cost_lead_to(kind, form):
    layer, stepped, n = warm(kind, **FORMS[form]), warm(kind, **FORMS[form]), 18
    stepped.reset_state()
    stepped.update(torch.stack([XS, XS.flip(0)], 1) if form == "streams" else XS, MATRIX)
    solved = adjacency(layer.graph(MATRIX), n)
    assert relative(adjacency(stepped.graph(), n), solved) < (1e-9 if kind.directed else 0.1)
    assert relative(adjacency(layer.graph(), n), solved) > (0.01 if kind.directed else 0.1)


def test_a_higher_cost_weakens_an_edge_and_then_drops_it(kind):
    layer, weights = warm(kind), []
    source, target = divmod(int(adjacency(layer.graph(), 9).argmax()), 9)
    for factor in (1, 1.5, 1000):
        cost = torch.ones(9, 9).fill_diagonal_(0)  # the diagonal means nothing
        cost[source, target] = factor
        weights.append(float(adjacency(layer.graph(cost), 9)[source, target]))
    assert weights[0] > weights[1] > weights[2] == 0


@pytest.mark.parametrize("listed", [False, True])
def test_a_matrix_is_the_same_as_its_pairs(kind, listed):
    layer = warm(kind, candidates=LIST if listed else None)
    cost = MATRIX if kind.directed else (MATRIX + MATRIX.T) / 2
    if listed or not kind.directed:
        cost = cost[tuple(layer.candidates if listed else torch.triu_indices(9, 9, 1))]
    torch.testing.assert_close(layer.graph(MATRIX.numpy()), layer.graph(cost))
    torch.testing.assert_close(
        warm(kind, candidates=layer.candidates)(XS[0], MATRIX), layer(XS[0], cost)
    )


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (torch.ones(9, 8), "[9, 9], one for each pair, got [9, 8]"),
        (MATRIX.triu(), "positive and finite in torch.float64, got 0 at pair"),
        (MATRIX.index_fill(0, torch.tensor(3), torch.nan), "got nan at pair"),
    ],
)
def test_a_bad_cost_is_named(kind, cost, message):
    layer = warm(kind)
    for call in (layer.graph, lambda cost: layer(XS[0], cost)):
        with pytest.raises(ValueError, match=re.escape(message)):
            call(cost)
    assert_state(layer, snapshot(warm(kind)))


def test_a_layer_that_has_seen_nothing_gives_no_edges_under_a_cost(kind):
    assert kind(9).graph(MATRIX.clone().requires_grad_())[0].shape == (2, 0)


def test_a_prior_brings_in_edges_that_the_data_alone_would_not_give(kind):
    layer = warm(kind, detrend=0)
    wider = kind(9, avg_degree=5, standardize=True, detrend=0).double()
    wider.update(XS)
    prior = ((adjacency(wider.graph(), 9) > 0) & (adjacency(layer.graph(), 9) == 0)).nonzero().T
    graph = adjacency(layer.graph(kind.learned_cost(9, prior=prior)()), 9)
    assert (graph[tuple(prior)] > 0).float().mean() > 0.4


@pytest.mark.slow
@compiles
@pytest.mark.usefixtures("unsettled")
def test_the_graph_under_a_cost_compiles(each_class):
    layer, results = warm(each_class, sparse=False), []
    for run in (layer.graph, torch.compile(layer.graph, fullgraph=True, backend="aot_eager")):
        weights = run(cost := MATRIX.clone().requires_grad_())[1]
        results.append([weights.detach(), torch.autograd.grad(weights.square().sum(), cost)[0]])
    assert relative(results[1][0], results[0][0]) < 0.1
    assert relative(results[1][1], results[0][1]) < 0.3
