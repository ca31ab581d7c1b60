"""The benchmarks compare like with like."""

import speed
import torch
from streams import adjacency, stream

from torchgl import OPADMM


def test_the_plain_step_computes_the_layers_graph():
    xs = stream(speed.WARM_UP + 20, 15)
    layer = OPADMM(15, alpha=1, beta=2, rho=0.3).double()
    layer.update(xs[: speed.WARM_UP])
    plain = speed.PlainStep(layer, 0.3)
    for x in xs[speed.WARM_UP :]:
        torch.testing.assert_close(adjacency(plain(x), 15), adjacency(layer(x), 15))
    assert layer.w.any()
