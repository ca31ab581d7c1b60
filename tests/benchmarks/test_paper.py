"""The benchmarks measure what they say, and compare like with like."""

import numpy as np
import pytest
import torch

from benchmarks.paper import cases, figures, grid, tables, trial
from tests.helpers import dense


@pytest.fixture
def small(monkeypatch):
    """The paper's experiment at a size that takes seconds."""
    monkeypatch.setattr(cases, "NODES", 20)
    monkeypatch.setattr(torch, "set_num_threads", lambda threads: None)
    for module in [trial, figures]:
        monkeypatch.setattr(module, "HORIZONS", np.array([10, 30, 100]))
    for module in [cases, trial]:
        monkeypatch.setattr(module, "SAMPLES", 100)


def test_the_grid_leaves_its_start_and_stops_at_a_bound_only():
    class Bowl(grid.Grid):
        def __init__(self):
            self.errors = lambda p: np.full(
                (2, 5), (p[0] - 9) ** 2 + (p[1] + 3) ** 2 + (p[2] - 11) ** 2
            )

    assert Bowl().best(cases.TRACKING) == (9, 0, 11)


def test_a_matrix_market_file_loses_its_signs_and_diagonal(tmp_path):
    header = "%%MatrixMarket matrix coordinate real symmetric\n3 3 3\n"
    (tmp_path / "g.mtx").write_text(header + "1 1 5\n2 1 -2\n3 2 1\n")
    assert cases.read_graph(tmp_path / "g.mtx").tolist() == [[0, 2, 0], [2, 0, 1], [0, 1, 0]]


def test_the_measures_match_dense_code(small):
    case = cases.Case("Erdős–Rényi, static", 0, None, 0.01)
    theta, steps = case.options["alpha"], {"rho": 0.1, "tau1": 0.2, "tau2": 10}
    zs = np.array(list(dense.distances(case.xs.numpy())))
    ws, vs, _ = map(np.array, zip(*dense.padmm(zs, 20, theta, theta, **steps), strict=True))

    exact, batch = (dense.minimiser(z, theta, theta) for z in (zs[49], zs[-1]))
    norm = np.linalg.norm
    expected = [norm(ws[49] - batch), norm(ws[49] - exact) / norm(exact)]
    np.testing.assert_allclose(case.errors(**steps)[:, 4], expected, 1e-6)

    def cost(w, v):
        return (2 * zs * w + theta * w**2).sum() - theta * np.log(v * np.ones((100, 20))).sum()

    best = dense.minimiser(zs.mean(0), theta, theta)
    regret = cost(ws, vs) - cost(best, dense.incidence(20) @ best)
    assert trial.static_regret(case, steps)[-1] == pytest.approx(regret)
    assert trial.exponent(-3 * trial.HORIZONS**0.4) == pytest.approx(0.4)


@pytest.mark.slow
def test_a_trial_reaches_the_tables_and_the_figures(small, tmp_path):
    names = ["Erdős–Rényi, static", "Erdős–Rényi, dynamic"]
    results = {name: [trial.run(name, 0, None, 0.01)] for name in names}
    for (result,) in results.values():
        fixed, default = (cases.settled(result.errors[m][1]) for m in ["fixed", "default"])
        assert default < fixed / 3
        assert f"| {fixed / default:.0f}× |" in tables.tracking(results)
    assert [len(t(results).splitlines()) for t in [tables.ranking, tables.regret]] == [4, 3]
    figures.draw(results, tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["costs.png", "panels.png"]
