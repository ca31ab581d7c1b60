"""The exact minimiser."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import squareform

from tests.helpers import dense
from tests.helpers.streams import relative, stream
from torchgl import solve

pytestmark = pytest.mark.usefixtures("backend")


def distances(x):
    return torch.pdist(x.double()).square()


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


POINTS = {
    "plane": normal(60, 2),
    "noise": normal(60, 300),
    "line": torch.arange(60)[:, None],
    "ties": normal(60, 5).round(),
    "duplicates": normal(60, 5) * (torch.arange(60) > 12)[:, None],
    "outlier": normal(60, 5) * torch.tensor([1e6] + 59 * [1])[:, None],
    "mixed units": normal(60, 5) * torch.logspace(-3, 3, 60)[:, None],
    "two nodes": normal(2, 3),
}
Z = distances(stream(50, 12).T) / 50


def test_matches_an_independent_solver(shared):
    reference = np.load(shared / "reference/solutions.npz")
    for alpha, beta, w in zip(reference["alpha"], reference["beta"], reference["w"], strict=True):
        np.testing.assert_allclose(solve(reference["z"], alpha=alpha, beta=beta), w, 0, 1e-8)


@pytest.mark.parametrize(("alpha", "beta"), [(0.05, 0.2), (3, 0.5), (100, 40)])
def test_matches_a_dense_solver(alpha, beta):
    z = distances(stream(80, 70).T) / 80
    z[::7] = torch.inf
    expected = dense.minimiser(z.numpy(), alpha, beta)
    np.testing.assert_allclose(solve(z, alpha=alpha, beta=beta), expected, 0, 1e-8)


@pytest.mark.parametrize("theta", [1e-9, 1e-4, 1e-2, 1, 1e3, 1e9])
@pytest.mark.parametrize("points", POINTS)
def test_the_optimality_conditions_hold_at_any_scale(points, theta):
    z = distances(POINTS[points])
    W, Z = squareform(solve(z, alpha=theta, beta=theta)), squareform(z)
    price = (theta / W.sum(1))[:, None] + theta / W.sum(1)
    slope = squareform((2 * Z + 2 * theta * W) / price - 1, checks=False)
    assert slope.min() > -1e-9
    assert np.abs(slope[squareform(W) > 0]).max() < 1e-9


def test_groups_of_duplicates_that_are_just_about_to_join():
    """Rounding stalls the residual here. Alone, a group of m has weights of 1 / √(m - 1)."""
    small = torch.arange(811) < 11
    first, second = small[torch.triu_indices(811, 811, 1)]
    alone = torch.tensor([800 - 1, 11 - 1], dtype=torch.float64) ** -0.5
    z = (first != second) * alone.mean() * (1 - 1e-11)
    expected = (first == second) * alone[first.long()]
    torch.testing.assert_close(solve(z, alpha=1, beta=1), expected, rtol=0, atol=1e-8)


def test_a_node_with_no_finite_distance_has_no_edges():
    Z13 = np.pad(squareform(Z), (0, 1), constant_values=np.inf)
    for options in [{"alpha": 2, "beta": 1}, {"avg_degree": 4}]:
        W = squareform(solve(squareform(Z13, checks=False), **options))
        np.testing.assert_allclose(W, np.pad(squareform(solve(Z, **options)), (0, 1)), atol=1e-10)
    assert not solve(torch.full([6], torch.inf), alpha=1, beta=1).any()


@pytest.mark.parametrize("degree", [3, 8, 20.5, 59])
@pytest.mark.parametrize("points", ["plane", "noise", "outlier", "mixed units"])
def test_avg_degree(points, degree):
    z = distances(POINTS[points])
    w = solve(z, avg_degree=degree)
    assert 2 * int((w > 0).sum()) / 60 == pytest.approx(degree, rel=0.02)
    assert 2 * float(w.sum()) / 60 == pytest.approx(1)
    assert relative(solve(1e12 * z, avg_degree=degree), w) < 1e-6


def test_a_degree_that_cannot_be_met_gives_the_nearest():
    assert solve(torch.zeros(6), avg_degree=2).tolist() == pytest.approx([1 / 3] * 6)
    assert solve(torch.ones(6), avg_degree=2).tolist() == pytest.approx([1 / 3] * 6)
    assert (solve(torch.tensor([1.0, 2, 9]), avg_degree=1) > 0).tolist() == [True, True, False]
    assert not solve(torch.full([6], torch.inf)).any()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.int64])
def test_dtypes(dtype):
    z = (10 * Z).round()
    w = solve(z.to(dtype), alpha=30, beta=20)
    assert w.dtype == (dtype if dtype.is_floating_point else torch.float32)
    torch.testing.assert_close(w, solve(z, alpha=30, beta=20).to(w.dtype))


@pytest.mark.slow
def test_gradients():
    never = torch.arange(len(Z)) % 5 == 0
    inputs = [t.double().requires_grad_() for t in (Z.clone(), torch.tensor(2), torch.tensor([3]))]

    def fixed(z, alpha, beta):
        return solve(z.masked_fill(never, torch.inf), alpha=alpha, beta=beta)

    assert torch.autograd.gradcheck(fixed, inputs)
    assert torch.autograd.gradcheck(lambda z: solve(z, avg_degree=4), inputs[:1])


@pytest.mark.parametrize(
    ("z", "options", "message"),
    [
        (torch.ones(4, 4), {}, r"as torch.pdist gives, got shape \[4, 4\]"),
        (torch.ones(5), {}, r"got shape \[5\]"),
        (torch.ones(0), {}, r"got shape \[0\]"),
        (torch.tensor([1, -2.0, 1]), {}, "got -2 at index 1"),
        (torch.tensor([1, 1, torch.nan]), {}, "got nan at index 2"),
        (Z, {"alpha": 1}, "both alpha and beta"),
        (Z, {"alpha": 1, "beta": torch.tensor(0.0)}, "beta to be positive"),
        (Z, {"alpha": 1, "beta": 1, "avg_degree": 3}, "either avg_degree or"),
    ],
)
def test_bad_input(z, options, message):
    with pytest.raises(ValueError, match=message):
        solve(z, **options)


@pytest.mark.parametrize("unit", [1e200, 1e305])
def test_it_says_so_when_numbers_overflow(unit):
    with pytest.raises(RuntimeError, match="did not converge"):
        solve(unit * Z, alpha=1e-9, beta=1e-9)


def test_it_says_so_when_it_runs_out_of_steps(monkeypatch):
    monkeypatch.setattr("torchgl._smooth.exact.minimiser.MAX_STEPS", 2)
    with pytest.raises(RuntimeError, match="did not converge"):
        solve(Z, alpha=1, beta=1)
