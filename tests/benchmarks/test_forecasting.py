"""The forecasting benchmark is causal, and its rivals are what they are called."""

from itertools import islice

import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks import river
from benchmarks.forecasting import report, search, sources, tasks, training
from tests.helpers.streams import stream

XS = stream(100, 14, missing=0.05)


def first_choice(name, drifts):
    options = {option: values[0] for option, values in sources.SOURCES[name][1].items()}
    return options | ({"forgetting": 0.01} if drifts and "forgetting" in options else {})


@pytest.mark.parametrize("drifts", [False, True])
@pytest.mark.parametrize("name", sources.SOURCES)
def test_the_test_part_moves_no_choice_and_no_earlier_graph(monkeypatch, name, drifts):
    monkeypatch.setattr(training, "STEPS", 6)
    monkeypatch.setattr(training, "CHECKS", 2)
    make, options = sources.SOURCES[name][0], first_choice(name, drifts)
    both = [tasks.Task(xs, 3, drifts) for xs in (XS, torch.cat([XS[:80], 3 * XS[80:].flip(1)]))]
    before, after = (training.train(task, make, 0, **options) for task in both)
    assert before.validation == after.validation
    assert before.test != after.test
    assert (before.degree == 0) == (name == "no graph")
    if "kNN" in name or "smooth" in name:
        assert before.degree == pytest.approx(8, rel=0.1)

    def graphs(task):
        torch.manual_seed(0)
        of_source = {key: value for key, value in options.items() if key not in ("rate", "dropout")}
        return list(islice(make(task, **of_source).onward(task), 30))

    before, after = map(graphs, both)
    torch.testing.assert_close(before[:10], after[:10], rtol=0, atol=0)
    by_default = name in ("predictive", "predictive, detrend=0")
    frozen = not (drifts or by_default) or name in ("no graph", *report.RIVALS)
    assert torch.equal(before[-1], after[-1]) == frozen


def test_the_rivals_distances_and_neighbours():
    unlike, far = (sources.Running(14, correlation, 0) for correlation in (True, False))
    for block in XS.split(30):
        unlike.update(block)
        far.update(block)
    np.testing.assert_allclose(1 - unlike.distances(), pd.DataFrame(XS.numpy()).corr(), atol=1e-9)
    far = far.distances()
    torch.testing.assert_close(far, (XS[:, None] - XS[..., None]).square().nanmean(0))
    graph = sources.nearest(far, symmetric=False, weighted=False)
    assert torch.equal(graph.nonzero()[:, 1].view(14, 8), far.argsort()[:, 1:9].sort().values)


def test_the_trained_rivals_have_their_papers_form_and_our_search():
    torch.manual_seed(0)
    wavenet, agcrn, mtgnn = (sources.SOURCES[name][0](tasks.Task(XS, 1)) for name in report.RIVALS)
    torch.testing.assert_close(wavenet().sum(1), torch.ones(14))
    assert [len(rival.embeddings) for rival in (wavenet, agcrn)] == [2, 1]
    assert not (mtgnn() * mtgnn().T).any()
    assert mtgnn().count_nonzero(1).max() == 8
    assert all(
        sources.SOURCES[n][1] == sources.SOURCES["predictive, trained"][1] for n in report.RIVALS
    )


def test_choices_follow_validation_and_not_the_test(tmp_path):
    def run(a, b):
        return training.Result(abs(a - 2) + b, a + b, 8)

    assert search.choose({"a": [1, 2, 3], "b": [0, 1]}, run) == ({"a": 2, "b": 0}, run(2, 0))
    runs = {"g": [run(1, 0), run(3, 0)], "a kNN": [run(4, 0)], "b kNN": [run(5, 0)]}
    entries = {("Molene", graph): ({}, results) for graph, results in runs.items()}
    table = report.tables(entries, "test")
    assert "| g | −50.0 | −50.0 | 1 of 1 | −50.0 |\n| a kNN | 0.0 | 0.0 | 0 of 1 |" in table
    assert "| Molene | −50.0 ± 35.4 | 0.0 ± 0.0 | +25.0 ± 0.0 |" in table
    report.draw(entries, "test", tmp_path / "graphs.png")
    assert (tmp_path / "graphs.png").stat().st_size > 1000


def test_the_rivers_scores():
    links, graph = torch.tensor([[0, 1, 2], [1, 2, 3]]), torch.zeros(4, 4)
    graph[0, 1], graph[1, 0], graph[2, 1], graph[0, 3], graph[2, 3] = 5, 1, 4, 3, 2
    assert river.scores(graph, links) == (2, 3, 2)
    assert river.scores(graph + graph.T, links) == (2, 0, 0)


@pytest.mark.parametrize("centred", [False, True])
def test_a_centred_network_sees_no_level(centred):
    torch.manual_seed(0)
    network, windows = training.Network(5, 2, centred), torch.randn(3, 5, tasks.WINDOW)
    graph, levels = torch.rand(5, 5), 10 * torch.randn(5, 1)
    moved = network(windows + levels, graph) - levels
    assert torch.allclose(moved, network(windows, graph), atol=1e-4) == centred


@pytest.mark.parametrize("better", [False, True])
def test_centring_follows_validation_with_no_graph(monkeypatch, tmp_path, better):
    def run(self, series, graph, seed, centred):
        assert graph == "no graph"
        return training.Result(validation=centred != better, test=centred == better, degree=0)

    monkeypatch.setattr(search.Search, "run", run)
    assert search.Search(tmp_path, tmp_path, [0, 1]).centres("Molene") == better
