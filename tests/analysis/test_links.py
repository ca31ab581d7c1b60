"""`find_links`, against statsmodels and against systems whose links are known."""

import math
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from statsmodels.stats.multitest import fdrcorrection
from statsmodels.tsa.api import VAR

from benchmarks.helpers import systems
from torchgl import find_links
from torchgl._analysis.links import find, lagged, selection
from torchgl.data import Series

XS, TRUTH = systems.sparse_var(12, 1500, 0)
TRUE = {(source, target, lag + 1) for lag, source, target in np.argwhere(TRUTH)}


def found(table):
    return set(table[["source", "target", "lag"]].itertuples(index=False, name=None))


def assert_finds_the_truth(table, missed=0):
    assert len(TRUE - found(table)) <= missed
    assert len(found(table) - TRUE) <= 3


def test_links_lags_and_signs_are_found_and_effects_are_those_of_a_var():
    table = find_links(XS)
    assert list(table) == ["source", "target", "lag", "effect", "p_value"]
    assert table.p_value.is_monotonic_increasing
    assert_finds_the_truth(table)
    true = table[[link in TRUE for link in table.iloc[:, :3].itertuples(index=False, name=None)]]
    coefficients = VAR(XS / XS.std(0)).fit(3).coefs[true.lag - 1, true.target, true.source]
    np.testing.assert_allclose(true.effect, coefficients, atol=0.06)


def test_the_regression_and_its_tests_are_those_of_statsmodels():
    g = np.random.default_rng(0)
    x, weights = g.normal(size=(3, 800)), g.uniform(0.2, 1, 800)
    y = 2 + 0.3 * x[0] + 0.15 * x[1] * (1 + 3 * g.normal(size=800)) + g.normal(size=800)
    fit = selection.fit(x, y, weights, np.zeros(3))
    expected = sm.WLS(y, sm.add_constant(x.T), weights).fit()
    np.testing.assert_allclose(
        [fit.coefficients, fit.t], [expected.params[1:], expected.tvalues[1:]]
    )
    sandwich = expected.get_robustcov_results("HC0").tvalues[1:]
    cautious = np.minimum(abs(sandwich), abs(expected.tvalues[1:]))
    evidence = np.array([selection.evidence(fit, k) for k in range(3)])
    assert abs(sandwich[1]) < 0.9 * abs(expected.tvalues[2])
    assert (evidence <= 1.01 * cautious).all()
    np.testing.assert_allclose(evidence, cautious, rtol=0.15)


def test_the_correction_is_that_of_statsmodels():
    p = np.sort(np.random.default_rng(0).random(20) ** 8)
    expected = fdrcorrection([*p, *[1] * 480])[1][:20]
    np.testing.assert_allclose(find._benjamini_hochberg(p, 500), expected)


def test_the_moments_are_numpys(monkeypatch):
    monkeypatch.setattr(lagged, "BAND", 7)
    monkeypatch.setattr(lagged, "CHUNK", 2000)
    design = lagged.Lagged(XS[:200].reshape(200, 6, 2), 2)
    weights, x = np.random.default_rng(0).random(394), design.columns(list(range(24)))
    gram, cross = design.moments(design.targets, weights, lambda share: None)
    np.testing.assert_allclose(
        gram, np.cov(x, aweights=weights, bias=True) * weights.mean(), atol=1e-12
    )
    np.testing.assert_allclose(cross, design.targets * weights @ x.T)


@pytest.mark.filterwarnings("ignore:the search.* left out")
@pytest.mark.parametrize("name", systems.INDEPENDENT)
def test_independent_nodes_have_no_links(name):
    period = systems.PERIOD if "cycle" in name else None
    counts = [
        len(find_links(systems.independent(name, 30, 600, s), period=period)) for s in range(4)
    ]
    assert np.mean(counts) <= 1


CHANGES = {
    "units": lambda xs: 1e12 + xs * np.logspace(3, 9, 12),
    "tiny units": lambda xs: 1e-30 * xs,
    "trends": lambda xs: xs + np.linspace(0, 10, 1500)[:, None] ** 2,
    "a spike in all nodes": lambda xs: xs + 1e6 * (np.arange(1500) == 700)[:, None],
    "a late node": lambda xs: np.where(
        (np.arange(1500) < 900)[:, None] & (np.arange(12) == 3), np.nan, xs
    ),
    "masked gaps": lambda xs: np.ma.masked_array(
        xs, np.random.default_rng(1).random(xs.shape) < 0.1
    ),
    "features": lambda xs: torch.tensor(np.stack(np.split(xs, 3), -1)).float(),
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_links_survive(change):
    assert_finds_the_truth(find_links(CHANGES[change](XS)))


def test_a_declared_cycle_is_taken_away():
    cycle = 5 * np.resize(np.random.default_rng(0).normal(size=(24, 12)), XS.shape)
    assert_finds_the_truth(find_links(XS + cycle, period=24))


def test_random_walks_keep_their_sources():
    pairs = {link[:2] for link in found(find_links(XS.cumsum(0), max_lag=4))}
    assert len({link[:2] for link in TRUE} - pairs) <= 1


def test_the_sources_of_a_node_that_is_read_every_30_steps_are_found():
    xs = np.random.default_rng(0).normal(size=(4500, 8))
    xs[1:, 0] += 0.8 * xs[:-1, 3] - 0.8 * xs[:-1, 5]
    xs[np.arange(4500) % 30 > 0, 0] = np.nan
    assert found(find_links(xs)) == {(3, 0, 1), (5, 0, 1)}


def test_a_chain_gives_its_direct_links_and_a_link_within_a_step_stands_once():
    xs = np.random.default_rng(0).normal(size=(2000, 5))
    xs[1:, 1] += xs[:-1, 0]
    xs[1:, 2] += xs[:-1, 1]
    xs[:, 3] -= xs[:, 4]
    table = find_links(xs)
    assert found(table) == {(0, 1, 1), (1, 2, 1), (3, 4, 0)}
    assert table.effect[table.lag == 0].item() == pytest.approx(-math.sqrt(0.5), abs=0.03)


def test_a_longer_delay_needs_a_longer_max_lag():
    xs = np.random.default_rng(0).normal(size=(800, 4))
    xs[7:, 2] += xs[:-7, 1]
    assert find_links(xs).empty
    assert found(find_links(xs, max_lag=8, level=0.01)) == {(1, 2, 7)}


def test_nodes_go_by_their_names_and_the_input_is_left_alone():
    names, xs = list("abcdefghijkl"), XS.copy()
    expected = find_links(xs).replace({end: dict(enumerate(names)) for end in ("source", "target")})
    for named in (pd.DataFrame(xs, columns=names), Series(torch.from_numpy(xs), names, None)):
        pd.testing.assert_frame_equal(find_links(named), expected, check_dtype=False)
    np.testing.assert_array_equal(xs, XS)


@pytest.mark.parametrize(
    ("extra", "reason"),
    [
        (np.full(1500, 0.1), "never changing"),
        (3 - 2 * XS[:, 4], "repeating an earlier node"),
        (np.arange(1500.0), "following a fixed curve"),
        (np.where(np.arange(1500) < 9, XS[::-1, 0], np.nan), "with too few readings"),
        (np.full(1500, np.nan), "with too few readings"),
    ],
)
def test_a_node_that_cannot_be_tested_is_named_and_changes_nothing(extra, reason):
    with pytest.warns(UserWarning, match=f"left out node 12, {reason}") as notes:
        assert_finds_the_truth(find_links(np.c_[XS, extra]))
    assert len(notes) == 1


def test_progress_is_shown_on_long_work_only(monkeypatch, capsys):
    find_links(XS)
    assert not capsys.readouterr().err
    monkeypatch.setattr(find, "PATIENCE", 0)
    find_links(XS)
    assert "Finding links" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:the search for links left out")
@pytest.mark.parametrize(
    ("xs", "options", "message"),
    [
        (XS[:30], {}, "at least 50 steps for max_lag=3, got 30"),
        (XS[:, 0], {}, "with N >= 2, got [1500]"),
        (
            np.broadcast_to(0.0, (10**6, 10**5)),
            {},
            "at most 3,200 nodes for max_lag=3, got 100,000",
        ),
        (XS, {"max_lag": 0}, "max_lag to be at least 1"),
        (XS, {"max_lag": 500}, "max_lag to be at most 200"),
        (XS, {"level": 1}, "level above 0 and below 1"),
        (XS, {"period": 1}, "period to be at least 2"),
        (XS, {"period": 600}, "at least 3 cycles, 1800 steps, for period=600"),
        (np.where(XS > 4, np.inf, XS), {}, "got inf at node"),
        (XS[:, [0, 0]], {}, "2 different nodes that vary, got 1"),
    ],
)
def test_bad_input(xs, options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        find_links(xs, **options)


@pytest.mark.parametrize("missing", [0.3, 0.5])
def test_a_gap_in_a_source_does_not_let_others_stand_in_for_it(missing):
    links = found(find_links(systems.ring(20, 2000, 7, missing)))
    true = {(node, (node + 1) % 20, 1) for node in range(20)}
    assert links >= true
    assert len(links - true) <= 1


def test_links_that_cannot_be_confirmed_are_pointed_out():
    xs = systems.ring(8, 3000, 0)
    xs[::2, :4] = xs[1::2, 4] = np.nan  # node 3 is read a step before 4, and 4 never before itself
    with pytest.warns(UserWarning, match="links into node.* may be indirect"):
        find_links(xs)


@pytest.mark.parametrize(
    ("name", "nodes"), [("less their mean", "25 more"), ("a total beside its parts", "4 more")]
)
def test_nodes_that_are_sums_of_others_are_named(name, nodes):
    xs = systems.independent(name, 30, 5000, 0)
    with pytest.warns(UserWarning, match=f"lag 0 between nodes 0, 1, 2, 3, 4 and {nodes}"):
        assert (find_links(xs).lag > 0).all()


@pytest.mark.filterwarnings("error")
def test_two_nodes_that_are_nearly_alike_are_no_sum():
    xs = np.random.default_rng(0).normal(size=(1000, 5))
    xs[:, 1] = xs[:, 0] + 0.003 * xs[:, 1]
    assert found(find_links(xs)) == {(0, 1, 0)}
