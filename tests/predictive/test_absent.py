"""Absent features, and sensors that join, in `PredictiveGraph`."""

import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks import networks
from tests.helpers.streams import random_links, stream, system
from torchgl import PredictiveGraph


@pytest.mark.parametrize("horizon", [0, 2])
def test_each_feature_is_centred_on_its_own_readings(backend, horizon):
    xs = stream(80, 6, 3, missing=0.2) + 10 * torch.arange(3)
    xs[:, 0, 0] = xs[:30, 1, 1] = xs[20:50, 2, 2] = torch.nan
    layer = PredictiveGraph(6, horizon=horizon, detrend=0, forgetting=0).double()
    layer.update(xs[:37])
    layer.update(xs[37:])
    held = pd.DataFrame(xs.flatten(1).numpy()).ffill(limit=8)[: 80 - horizon]
    np.testing.assert_allclose(layer._mean[0].flatten(), held.mean().fillna(0))


@pytest.mark.parametrize("silent", [np.s_[:900], np.s_[200:900]], ids=["joins", "returns"])
def test_a_sensor_soon_has_most_of_its_weight(backend, silent):
    xs = system(random_links(10), steps=1000)
    late = xs.clone()
    late[silent, 0] = torch.nan
    found, twin = (networks.matrix(PredictiveGraph(10, detrend=0), series) for series in (late, xs))
    assert 0.5 < found[:, 0].sum() / twin[:, 0].sum() < 1.5
    assert networks.in_place(found[:, 0], twin[:, 0]) > 0.6


def test_an_edge_between_sensors_that_joined_together_has_its_plain_weight(backend):
    xs = stream(500, 4)
    xs[:, 3] = xs[:, 2].roll(1)
    xs[:400, 2:] = torch.nan
    graph = networks.matrix(PredictiveGraph(4, detrend=0), xs)
    assert 0.6 < graph[2, 3] < 1
