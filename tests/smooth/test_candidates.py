"""Lists of candidates, given or found, in the layer, `solve` and `learn_graph`."""

import copy
import re
import tracemalloc

import numpy as np
import pytest
import torch

from benchmarks import candidates as benchmark
from tests.helpers.kinds import compiles, in_tensors
from tests.helpers.streams import adjacency, assert_state, relative, snapshot, stream
from torchgl import OPADMM, LearnedCost, learn_graph, solve

N, FIXED = 30, {"alpha": 2, "beta": 0.5}
XS = stream(80, N, 2, missing=0.05)
ALL = torch.triu_indices(N, N, 1)
DRAWS = torch.rand(ALL.shape[1], generator=torch.Generator().manual_seed(0))
SOME = ALL[:, (DRAWS < 0.3) & (ALL[0] != 4) & (ALL[1] != 4)]


def messy(pairs):
    """Shuffled, with both directions, repeats and a self-loop."""
    columns = torch.cat(
        [pairs.flip(0), pairs[:, ::2], pairs[:, :5].flip(0), torch.full([2, 1], 3)], 1
    )
    return columns[:, torch.randperm(columns.shape[1], generator=torch.Generator().manual_seed(0))]


@pytest.mark.parametrize(
    "options", [{}, {"standardize": True, "robust": True}, {"rho": 0.5}], ids=str
)
def test_a_list_of_all_pairs_changes_nothing(backend, options):
    xs, cost = XS.clone(), 0.5 + DRAWS
    xs[:60, 0] = torch.nan
    listed = OPADMM(N, candidates=messy(ALL).int().numpy(), **options).double()
    assert torch.equal(listed.candidates, ALL)
    torch.testing.assert_close(listed.scan(xs, cost), OPADMM(N, **options).double().scan(xs, cost))


@pytest.mark.parametrize(
    "options", [{}, {**FIXED, "rho": 0.5}, {"debias": False, "sparse": False}], ids=str
)
def test_the_back_ends_agree_on_a_list_with_streams_and_gradients(options):
    results = []
    for make in (OPADMM, in_tensors):
        layer = make(N, candidates=SOME, num_streams=2, **options).double()
        cost = LearnedCost(N, candidates=messy(SOME)).double()
        xs = torch.stack([XS[:40], XS[40:]], 1).requires_grad_()
        graphs = layer.scan(xs, cost())
        loss = sum(w.square().sum() for _, w in graphs)
        results.append([graphs, torch.autograd.grad(loss, [xs, cost.pair]), layer.quality().gap])
    torch.testing.assert_close(*results, rtol=1e-6, atol=1e-6)
    assert not (graphs[-1][0] % N == 4).any()


@pytest.mark.slow
def test_a_list_that_covers_the_edges_gives_the_all_pairs_result(backend):
    whole = OPADMM(N, **FIXED, iterations=60).double()
    whole.update(XS)
    chosen = (whole.w > 0) | (DRAWS < 0.1)
    assert chosen.float().mean() < 0.3
    listed = OPADMM(N, **FIXED, iterations=60, candidates=ALL[:, chosen]).double()
    listed.update(XS)
    torch.testing.assert_close(listed.z, whole.z[chosen])
    torch.testing.assert_close(listed.graph(), whole.graph(), rtol=0, atol=1e-4)
    exact = solve(whole.z, **FIXED)[chosen]
    for pairs in (listed.candidates, messy(listed.candidates)):
        torch.testing.assert_close(solve(listed.z, **FIXED, candidates=pairs), exact)


def test_gradcheck_of_the_layer_on_a_list():
    layer = OPADMM(N, **FIXED, iterations=3000, candidates=SOME).double()
    layer.update(XS[:3])
    inputs = stream(1, N)[0].requires_grad_(), torch.ones_like(layer.z, requires_grad=True)
    assert torch.autograd.gradcheck(lambda *a: copy.deepcopy(layer)(*a)[1], inputs, fast_mode=True)


def test_solve_gives_each_column_its_pairs_weight():
    x, columns = stream(4, N).T, messy(SOME)
    z = torch.cdist(x, x).square()
    expected = torch.zeros_like(z).index_put_(
        tuple(ALL),
        solve(
            torch.full_like(z, torch.inf).index_put_(tuple(SOME), z[tuple(SOME)])[tuple(ALL)],
            avg_degree=4,
        ),
    )
    w = solve(z[tuple(columns)], avg_degree=4, candidates=1000 * columns)
    torch.testing.assert_close(w, (expected + expected.T)[tuple(columns)])
    distances = (z[tuple(columns)] + 0.1).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda z: solve(z, **FIXED, candidates=columns), distances, fast_mode=True
    )


def test_learn_graph_on_a_list():
    x, batch = stream(20, N, missing=0.1).T.requires_grad_(), torch.arange(N) % 2
    expected = learn_graph(x, **FIXED, batch=batch)
    pairs = messy(torch.cat([expected[0], SOME], 1))
    graph = learn_graph(x, **FIXED, batch=batch, candidates=pairs)
    torch.testing.assert_close(graph, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(g[1].square().sum(), x) for g in (graph, expected))
    )
    assert 4 not in learn_graph(x, candidates=SOME)[0]
    assert not len(learn_graph(x, candidates=SOME[:, :0])[1])


@compiles
@pytest.mark.slow
def test_a_list_compiles_and_runs_on_meta(backend):
    options = {"candidates": SOME, "sparse": False, "iterations": 1, "check_input": False}
    plain, layer = OPADMM(N, **options).double(), OPADMM(N, **options).double()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for x in XS[:3]:
        torch.testing.assert_close(compiled(x), plain(x))
    meta = OPADMM(N, **options, device="meta")
    assert meta(XS[0].to("meta").requires_grad_())[1].shape == (2 * SOME.shape[1],)
    meta.to_empty(device="cpu").double().reset_state()
    torch.testing.assert_close(meta.scan(XS[:3])[-1], plain.graph())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: OPADMM(29, candidates=SOME), "among the nodes 0 to 28, got 29 in column"),
        (lambda: learn_graph(XS[0], candidates=SOME - 1), "got -1 in column 0"),
        (lambda: solve(DRAWS, candidates=SOME), "a distance for each of the"),
        (lambda: OPADMM(N, candidates=SOME.T), "[2, E], got torch.int64 of shape"),
        (lambda: OPADMM(N, candidates=SOME.float()), "got torch.float32"),
        (lambda: OPADMM(N, candidates=torch.ones(2, 3, dtype=int)), "two different nodes"),
        (lambda: OPADMM(N, candidates="knn"), "or \"auto\", got 'knn'"),
        (lambda: OPADMM(N, candidates="auto", num_streams=2), "neither num_streams"),
        (lambda: OPADMM(N, candidates="auto")(XS[0], DRAWS), "no cost with"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        call()


@pytest.mark.parametrize(
    ("ours", "theirs", "spoil", "message"),
    [
        (SOME, None, 0, "a list of candidates, got all pairs"),
        (None, "auto", 0, 'all pairs, got candidates="auto"'),
        (SOME, SOME[:, 1:], 0, "candidates of shape"),
        (SOME, N - 1 - SOME, 0, "got other pairs"),
        ("auto", "auto", 1, "got damaged ones"),
    ],
)
def test_a_checkpoint_of_other_candidates_is_refused(ours, theirs, spoil, message):
    layer, saved = OPADMM(N, candidates=ours), OPADMM(N, candidates=theirs).state_dict()
    layer.update(XS)
    before = snapshot(layer)
    with pytest.raises(RuntimeError, match=message):
        layer.load_state_dict(saved | ({"_ends": saved["_ends"] + 1} if spoil else {}))
    assert_state(layer, before)


@pytest.mark.parametrize("sparse", [True, False])
def test_auto_resumes_bit_for_bit_in_buffers_that_stay_put(backend, sparse):
    xs = stream(60, 80, 2, missing=0.1, dtype=torch.float32)
    layer, twin = (OPADMM(80, candidates="auto", standardize=True, sparse=sparse) for _ in range(2))
    layer.update(xs[:20])
    twin.load_state_dict(layer.state_dict())
    places, earlier = [(b.data_ptr(), b.shape) for b in layer.buffers()], layer.candidates
    graph = layer.scan(xs[20:].requires_grad_())[-1]
    twin.update(xs[20:])
    assert_state(twin, snapshot(layer))
    assert places == [(b.data_ptr(), b.shape) for b in layer.buffers()]
    assert not torch.equal(layer.candidates, earlier)
    assert torch.equal(adjacency(graph, 80)[tuple(layer.candidates)], layer.w)
    assert (
        relative(
            layer.w, solve(layer.z, alpha=layer.alpha, beta=layer.beta, candidates=layer.candidates)
        )
        < 0.05
    )
    layer.reset_state()
    layer.update(xs[:20])
    assert torch.equal(layer.candidates, earlier)


@pytest.mark.parametrize("n", [2, 3, 20])
@compiles
@pytest.mark.slow
def test_auto_on_a_small_network_is_all_pairs(n):
    xs = stream(40, n)
    compiled = torch.compile(OPADMM(n, candidates="auto").double(), backend="eager")
    torch.testing.assert_close([compiled(x) for x in xs], OPADMM(n).double().scan(xs))


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.slow
def test_auto_finds_the_graph_and_finds_it_again(missing):
    rng, n = np.random.default_rng(1), 400
    whole, auto = (OPADMM(n, forgetting=0.005, candidates=c) for c in (None, "auto"))
    for steps in (400, 900):
        truth = benchmark.nearest_graph(rng.random((n, 2)))
        xs = benchmark.diffused(truth, rng)(steps) + 100
        xs[torch.from_numpy(rng.random(xs.shape) < missing)] = torch.nan
        whole.update(xs)
        auto.update(xs)
        assert benchmark.f_score(auto, truth) > benchmark.f_score(whole, truth) - 0.05 > 0.7
        assert len(auto.graph()[1]) / n == pytest.approx(8, rel=0.05)


def test_a_new_pair_does_not_win_on_luck():
    """In white noise every pair is equally far, so young ones must not be the edges."""
    layer = OPADMM(500, candidates="auto")
    xs = torch.randn(620, 500, generator=torch.Generator().manual_seed(0))
    layer.update(xs[:580])
    for x in xs[580:]:
        layer(x)
        young = layer._partial.view(torch.int16) < 100
        assert young[layer.w > 0].float().mean() < 0.5 * young.float().mean()


def test_auto_with_dead_absent_and_late_sensors():
    rng = np.random.default_rng(0)
    truth = benchmark.nearest_graph(rng.random((500, 2)))
    xs = benchmark.diffused(truth, rng)(600)
    xs[:, :100], xs[:, 100:110], xs[:200, 110:120] = 0, torch.nan, torch.nan
    layer = OPADMM(500, candidates="auto")
    layer.update(xs)
    found = adjacency(layer.graph(), 500)[100:, 100:] > 0
    assert found.any(1).tolist() == 10 * [False] + 390 * [True]
    wanted = torch.from_numpy(truth.toarray()[110:, 110:] > 0)
    assert found[10:20, 10:][wanted[:10]].float().mean() > 0.7
    assert found[10:, 10:][wanted].float().mean() > 0.8


@pytest.mark.parametrize("features", [2, 100])
def test_learn_graph_finds_its_own_candidates(features):
    rng = np.random.default_rng(0)
    points = rng.random((1000, 2))
    x = points if features == 2 else benchmark.diffused(benchmark.nearest_graph(points), rng)(100).T
    exact, found = (adjacency(learn_graph(x, candidates=c), 1000) for c in (None, "auto"))
    assert relative(found, exact) < 0.03


def test_nothing_of_the_size_of_all_pairs_is_allocated():
    n = 20_000
    xs = torch.randn(10, n, generator=torch.Generator().manual_seed(0))
    OPADMM(300, candidates="auto").update(xs[:, :300])  # compile first
    tracemalloc.start()
    layer = OPADMM(n, candidates="auto")
    layer.update(xs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak + sum(b.nbytes for b in layer.buffers()) < n * n / 4


@compiles
def test_a_compiled_update_renews_the_list_too():
    xs, (layer, plain) = stream(20, 60), (OPADMM(60, candidates="auto") for _ in range(2))
    torch.compile(layer.update, backend="eager")(xs)
    plain.update(xs)
    assert_state(layer, snapshot(plain))
