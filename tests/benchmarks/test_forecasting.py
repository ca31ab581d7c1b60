"""The forecasting benchmark is causal, and its rivals are what they are called."""

from functools import partial
from itertools import islice

import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks.forecasting import compare, sources, tasks, training
from tests.helpers.streams import stream

XS = stream(100, 14, missing=0.05)


def task(values=XS):
    places = torch.rand(14, 2, generator=torch.Generator().manual_seed(0))
    return tasks.Task(values, places, 3, None)


def first_choice(name):
    make, options = sources.SOURCES[name]
    return partial(make, **{option: values[0] for option, values in options.items()})


@pytest.mark.parametrize("name", sources.SOURCES)
def test_the_test_part_moves_no_choice_and_no_earlier_graph(monkeypatch, name):
    monkeypatch.setattr(training, "EPOCHS", 2)
    changed = task(torch.cat([XS[:80], 3 * XS[80:].flip(1)]))
    before, after = (training.train(t, first_choice(name), seed=0) for t in (task(), changed))
    assert before.validation == after.validation
    assert before.test != after.test
    assert before.degree == pytest.approx(0 if name == "no graph" else 8, rel=0.1)

    before, after = (list(islice(first_choice(name)(t).onward(), 30)) for t in (task(), changed))
    torch.testing.assert_close(before[:10], after[:10], rtol=0, atol=0)
    frozen = name in ("no graph", "physical") or "static" in name
    assert torch.equal(before[-1], after[-1]) == frozen


def test_the_rivals_distances_and_neighbours():
    *_, unlike = sources.running(XS, correlation=True, forgetting=0)
    np.testing.assert_allclose(1 - unlike, pd.DataFrame(XS.numpy()).corr(), atol=1e-9)
    *_, far = sources.running(XS, correlation=False, forgetting=0)
    torch.testing.assert_close(far, (XS[:, None] - XS[..., None]).square().nanmean(0))
    graph = sources.knn(far, symmetric=False, weighted=False)
    assert torch.equal(graph.nonzero()[:, 1].view(14, 8), far.argsort()[:, 1:9].sort().values)


def test_choices_follow_validation_and_not_the_test():
    def run(a, b):
        return training.Result(abs(a - 2) + b, -a - b, 8)

    assert compare.choose({"a": [1, 2, 3], "b": [0, 1]}, run) == ({"a": 2, "b": 0}, run(2, 0))
    table = compare.tables(
        {("s", "g"): ({}, [run(1, 0), run(3, 0)]), ("s", "h"): ({}, [run(1, 0)])}
    )
    assert "| g | **-2.000** ± 1.4 |\n| h | -1.000 ± 0.0 |" in table
