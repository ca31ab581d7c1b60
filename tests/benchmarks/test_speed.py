"""The speed benchmarks compare like with like."""

import torch

from benchmarks import scale, speed
from tests.helpers.streams import adjacency, stream
from torchgl import OPADMM


def test_the_plain_step_computes_the_layers_graph():
    xs = stream(speed.WARM_UP + 20, 15)
    layer = OPADMM(15, alpha=1, beta=2, rho=0.3).double()
    layer.update(xs[: speed.WARM_UP])
    plain = speed.PlainStep(layer, 0.3)
    for x in xs[speed.WARM_UP :]:
        torch.testing.assert_close(adjacency(plain(x), 15), adjacency(layer(x), 15))
    assert layer.w.any()


def test_the_online_knn_picks_the_most_correlated():
    xs = stream(300, 15)
    rival = scale.OnlineKNN(xs[:-1], k=3)
    (neighbours, _), correlations = rival(xs[-1])
    expected = xs.T.corrcoef().fill_diagonal_(-1).topk(3)
    assert torch.equal(neighbours, expected.indices.flatten())
    torch.testing.assert_close(correlations, expected.values.flatten(), atol=0.01, rtol=0)
