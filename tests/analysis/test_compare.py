"""`compare_graphs`."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from torch_geometric.data import Data

from tests.helpers.streams import random_links, system
from torchgl import compare_graphs
from torchgl._analysis.compare import rival_graphs

LINKS = random_links(30)
XS = system(LINKS)
OWN = {"none", "correlation kNN", "distance kNN", "smooth", "predictive"}


@pytest.mark.slow
def test_the_true_graph_and_the_predictive_one_come_first():
    table = compare_graphs(XS, graphs={"true": LINKS, "reversed": LINKS.T})
    assert set(table.index) == OWN | {"true", "reversed"}
    assert table.index[:2].tolist() == ["true", "predictive"]
    assert table.error.is_monotonic_increasing
    assert table.gain["predictive"] > 3 * table.uncertainty["predictive"] > 0
    assert table.gain["reversed"] < table.gain["true"] / 4
    assert (table.tied["true"], table.tied["none"], table.degree["true"]) == (True, False, 2)
    np.testing.assert_allclose(table.gain, 100 * (1 - table.error / table.error["none"]))


def test_the_error_is_that_of_least_squares_on_the_later_part():
    xs = XS[:400].clone()
    xs[::7, 3] = torch.nan
    u = ((xs - xs[:300].nanmean(0)) / np.nanstd(xs[:300], 0)).numpy()
    filled, mean = pd.DataFrame(u).ffill().fillna(0).to_numpy(), LINKS.numpy() / 0.6
    hops = np.stack([filled, filled @ mean, filled @ mean @ mean], -1)

    def examples(steps, ahead):
        x = np.concatenate([hops[t - 11 : t + 1].transpose(1, 0, 2).reshape(30, -1) for t in steps])
        y = np.concatenate([u[t + ahead] - filled[t] for t in steps])
        return np.c_[x, np.ones(len(x))][~np.isnan(y)], y[~np.isnan(y)]

    misses = []
    for ahead in (1, 2):
        x, y = examples(range(299, 398), ahead)
        misses.append(x @ np.linalg.lstsq(*examples(range(11, 298), ahead))[0] - y)
    expected = np.sqrt(np.mean(np.concatenate(misses) ** 2))
    table = compare_graphs(xs, horizon=2, graphs={"true": LINKS})
    assert table.error["true"] == pytest.approx(expected, rel=1e-4)


def test_every_form_of_a_graph_gives_the_same_error():
    index = LINKS.nonzero().T
    forms = [LINKS, LINKS.numpy() + np.eye(30), index, (index, torch.ones(60))]
    forms += [Data(edge_index=index), sparse.csr_array(LINKS.numpy()), LINKS.to_sparse()]
    table = compare_graphs(
        pd.DataFrame(XS[:300].numpy()), graphs=dict(zip("abcdefg", forms, strict=True))
    )
    np.testing.assert_allclose(table.error[list("abcdefg")], table.error["a"])


def test_no_graph_sees_the_later_part(monkeypatch):
    seen = []
    for name in ("plain", "learned"):
        real = getattr(rival_graphs, name)
        monkeypatch.setattr(
            rival_graphs, name, lambda *a, f=real: seen.append(f(*a)) or {**seen[-1]}
        )
    compare_graphs(XS[:400])
    compare_graphs(torch.cat([XS[:300], 5 * XS[400:500].flip(1)]))
    torch.testing.assert_close(seen[:2], seen[2:], rtol=0, atol=0)


@pytest.mark.slow
def test_independent_nodes_read_as_a_tie_even_where_errors_persist():
    tied = []
    for seed in range(20):
        walk = torch.randn(800, 10, generator=torch.Generator().manual_seed(seed)).cumsum(0)
        table = compare_graphs(walk, horizon=8).drop("none")
        tied += list(table.gain <= table.uncertainty)
    assert np.mean(tied) > 0.93


@pytest.mark.slow
def test_the_interval_is_as_wide_as_the_gain_varies():
    tables = [
        compare_graphs(system(LINKS, 400, seed), graphs={"true": LINKS}) for seed in range(15)
    ]
    gains, margins = np.array([t.loc["true", ["gain", "uncertainty"]] for t in tables], float).T
    assert 0.5 < margins.mean() / (2 * gains.std()) < 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("features", [1, 2])
@pytest.mark.slow
def test_gaps_and_dead_nodes_change_little(features):
    xs = torch.stack(XS.chunk(features), -1)
    faulty = torch.cat([xs, torch.full_like(xs[:, :2], 0.1), torch.nan * xs[:, :1]], 1)
    expected = compare_graphs(xs).error
    pd.testing.assert_series_equal(
        compare_graphs(faulty).error, expected, rtol=2e-3, check_like=True
    )
    faulty[200:230], faulty[-60:-40], faulty[::9, 4] = torch.nan, torch.nan, torch.nan
    assert compare_graphs(faulty).index[0] == "predictive"


@pytest.mark.parametrize(
    ("xs", "options", "message"),
    [
        (XS[:60], {}, "at least 92 steps for horizon=1, got 60"),
        (XS[:300], {"horizon": 12}, "at least 576 steps"),
        (XS[:, :1], {}, "N >= 2, got [1500, 1]"),
        (XS, {"horizon": 0}, "horizon to be at least 1"),
        (0 * XS, {}, "2 nodes that vary"),
        (torch.cat([XS[:300], torch.nan * XS[:100]]), {}, "more readings in the last quarter"),
        (XS.index_fill(0, torch.tensor(9), torch.inf), {}, "got inf at node 0 in step 9"),
        (XS, {"graphs": {"none": LINKS}}, "a name for each graph other than"),
        (XS, {"graphs": {"a": LINKS[:9, :9]}}, "'a' on 30 nodes, got one on 9"),
        (XS, {"graphs": {"a": torch.tensor([[0], [30]])}}, "'a' among the nodes 0 to 29, got 30"),
        (XS, {"graphs": {"a": LINKS * torch.nan}}, "a finite weight for each"),
    ],
)
def test_bad_input(xs, options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        compare_graphs(xs, **options)


def shared_cycle(seed):
    noise = torch.randn(720, 16, generator=torch.Generator().manual_seed(seed))
    return noise + 2 * torch.sin(torch.arange(720)[:, None] * torch.pi / 12)


@pytest.mark.parametrize("seed", range(4))
def test_under_a_shared_cycle_any_neighbours_help_and_none_beat_random(seed):
    table = compare_graphs(shared_cycle(seed))
    assert table.gain.iloc[0] > table.uncertainty.iloc[0]
    assert table.beats_random.dtype == bool
    assert not table.beats_random.any()
    table = compare_graphs(shared_cycle(seed), period=24)
    assert (table.gain <= table.uncertainty).all()


def test_true_links_beat_random_and_a_random_graph_does_not():
    table = compare_graphs(XS, graphs={"true": LINKS, "other": random_links(30, seed=1)})
    assert table.beats_random[["true", "predictive"]].all()
    assert not table.beats_random[["none", "other"]].any()


def test_a_pump_that_was_hardly_on_does_not_decide_the_table():
    table = pd.DataFrame(XS.numpy()).add_prefix("n")
    on = (table.index >= 1200) & (table.index % 7 < 3) | table.index.isin([50, 51])
    with pytest.warns(UserWarning, match="nodes 'flow', 'power' moved far more in the last"):
        with_pump = compare_graphs(table.assign(flow=5.0 * on, power=80.0 * on))
    assert with_pump.error["none"] == pytest.approx(compare_graphs(table).error["none"], rel=0.05)
    assert with_pump.index[0] == "predictive"


def test_a_node_that_has_most_of_the_error_is_named():
    xs = torch.cat([XS[:400, :1], XS[:400, 1:8].cumsum(0)], 1)
    with pytest.warns(UserWarning, match=r"node 0 makes up \d\d% of the squared error"):
        compare_graphs(xs)
