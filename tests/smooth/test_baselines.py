"""Online PG, online DPG, batch PADMM and the running kNN."""

import numpy as np
import pytest
import torch

from tests.helpers import dense
from tests.helpers.streams import adjacency, assert_state, relative, snapshot, stream
from torchgl import OPADMM, solve
from torchgl.baselines import OnlineDPG, OnlinePG, RunningKNN, padmm

MODEL = {"alpha": 1.5, "beta": 0.7}
both = pytest.mark.parametrize("Baseline", [OnlinePG, OnlineDPG])


def replay(Baseline, reference, run):
    options = {name: float(reference[name]) for name in ["alpha", "beta", "forgetting"]}
    options |= {"forgetting": 0} if run == "average" else {"debias": False}
    layer = Baseline(12, dtype=torch.float64, **options)
    return np.array([adjacency(layer(x), 12)[np.triu_indices(12, 1)] for x in reference["x"]])


@pytest.mark.parametrize("run", ["average", "forgetting"])
def test_dpg_matches_the_authors_code(shared, run):
    reference = np.load(shared / "reference/trajectories.npz")
    np.testing.assert_allclose(replay(OnlineDPG, reference, run), reference[f"dpg_{run}"], 0, 1e-9)


def test_pg_follows_the_authors_code_once_past_its_other_floor(shared):
    reference = np.load(shared / "reference/trajectories.npz")
    ours, theirs = replay(OnlinePG, reference, "average")[100:], reference["pg_average"][100:]
    assert np.linalg.norm(ours - theirs) < 0.03 * np.linalg.norm(theirs)


def test_pg_matches_its_equation():
    xs, S, alpha, beta = stream(81, 9), dense.incidence(9), *MODEL.values()
    layer = OnlinePG(9, **MODEL).double()
    layer.update(xs[:80])
    w = layer.w.numpy().copy()
    layer(xs[80])
    slope = 2 * beta * w - alpha * S.T @ (1 / (S @ w)) + 2 * layer.z.numpy()
    expected = w - slope / (2 * beta + 2 * alpha * 8 / (S @ w).min() ** 2)
    np.testing.assert_allclose(layer.w, expected.clip(0), 0, 1e-14)


@both
def test_they_converge_and_leave_out_a_node_never_read(Baseline):
    x = 0.3 * stream(1, 7, 6)[0]
    x[2] = torch.nan
    layer = Baseline(7, **MODEL, iterations=1500).double()
    assert 2 not in layer(x)[0]
    assert dense.tracking_error(layer) < 1e-6
    assert layer.quality().gap < 1e-9


@both
def test_they_share_the_layers_distances_and_output(Baseline):
    options = {**MODEL, "standardize": True, "forgetting": 0.05}
    baseline, layer = Baseline(10, **options), OPADMM(10, **options)
    for x in stream(80, 10, 2, missing=0.1, dtype=torch.float32):
        layer(x)
        edge_index, edge_weight = baseline(x)
        assert edge_weight.isfinite().all()
    torch.testing.assert_close(baseline.z, layer.z)
    assert torch.equal(edge_index, adjacency((edge_index, edge_weight), 10).nonzero().T)
    assert float(edge_weight.sum()) == pytest.approx(2 * float(baseline.w.sum()))


@both
def test_a_checkpoint_fits_its_own_solver_only(Baseline):
    first, second = Baseline(10, **MODEL), Baseline(10, **MODEL)
    first.update(stream(20, 10))
    second.load_state_dict(first.state_dict())
    assert_state(second, snapshot(first))
    with pytest.raises(RuntimeError, match=f"solver OPADMM, got the solver {Baseline.__name__}"):
        OPADMM(10, **MODEL).load_state_dict(first.state_dict())


def test_padmm_matches_the_equations():
    z, steps = torch.pdist(stream(1, 9, 3)[0]) / 3, {"rho": 0.7, "tau1": 0.05, "tau2": 0.9}
    expected = next(dense.padmm([z.numpy()], 9, **MODEL, **steps, iterations=25))[0]
    np.testing.assert_allclose(padmm(z, **MODEL, **steps, iterations=25), expected, 0, 1e-12)


def test_padmm_converges_to_solve_at_a_linear_rate():
    z = torch.pdist(stream(50, 15).T).square() / 50
    exact, counts = solve(z, **MODEL), [75, 150, 225, 300]
    errors = [relative(padmm(z, **MODEL, rho=0.5, iterations=k), exact) for k in counts]
    gains = -np.diff(np.log10(errors))  # digits for each 75 iterations
    assert gains.min() > 1
    assert gains.max() < 1.3 * gains.min()


def test_padmm_refuses_steps_beyond_the_bounds():
    with pytest.raises(ValueError, match=r"= 0\.25 to converge"):
        padmm(torch.ones(3), **MODEL, rho=1, tau1=0.3, iterations=1)


def symmetric_knn(scores, degree):
    """The symmetric kNN graph whose mean degree is nearest to `degree`, as a mask."""
    graphs = []
    for k in range(1, degree + 1):
        chosen = np.zeros(scores.shape, bool)
        for node, row in enumerate(scores):
            chosen[node, np.argsort(-row)[:k]] = True
        graphs.append((chosen | chosen.T) & (scores > 0))
    return min(graphs, key=lambda graph: abs(graph.sum() - degree * len(graph)))


def knn_graph(xs, degree, **options):
    n = xs.shape[1]
    layer = RunningKNN(n, avg_degree=degree, forgetting=0, dtype=xs.dtype, **options)
    layer.update(xs)
    return adjacency(layer.graph(), n).numpy()


def with_hubs(steps, n):
    """Nodes that share a factor to different extents, so that many choose the same neighbours."""
    noise = torch.randn(steps, n + 1, generator=torch.Generator().manual_seed(0)).double()
    return noise[:, :n] + noise[:, n:] * torch.linspace(-1, 2, n)


def test_the_running_knn_scores_a_pair_by_the_size_of_its_correlation():
    xs = with_hubs(1000, 12) * torch.logspace(-3, 3, 12) + 100
    correlation = np.abs(np.corrcoef(xs.T.numpy()) - np.eye(12))
    np.testing.assert_allclose(knn_graph(xs, 11), correlation, atol=0.02)


@pytest.mark.parametrize("degree", [1, 3, 8, 30])
@pytest.mark.parametrize("make", [stream, with_hubs])
def test_the_running_knn_is_the_symmetric_one_nearest_to_the_degree(make, degree):
    xs = make(60, 20)
    scores = knn_graph(xs, 19)
    expected = scores * symmetric_knn(scores, degree)
    assert expected.any(1).all()
    np.testing.assert_array_equal(knn_graph(xs, degree), expected)
    np.testing.assert_array_equal(knn_graph(xs, degree, sparse="padded"), expected)


def test_nodes_that_were_never_read_do_not_change_the_running_knn():
    xs = with_hubs(60, 20)
    wider = torch.cat([xs, torch.full_like(xs, torch.nan)], 1)
    np.testing.assert_allclose(knn_graph(wider, 6), np.pad(knn_graph(xs, 6), (0, 20)))


@pytest.mark.parametrize("options", [{"candidates": "auto"}, {"forgetting": 1}, {"avg_degree": 0}])
def test_the_running_knn_refuses_what_it_cannot_do(options):
    with pytest.raises(ValueError, match=f"expected {next(iter(options))}"):
        RunningKNN(12, **options)


def test_the_running_knn_names_its_options():
    with pytest.raises(TypeError, match=r"options of RunningKNN among .*'avg_degree'.*got 'k'"):
        RunningKNN(10, k=4)
