"""The child process of test_interrupts.py. It sends signals to itself from a timer."""

import os
import signal
import threading

import pytest
import torch

from tests.helpers import kinds
from tests.helpers.streams import stream
from torchgl import learn_graph, solve


def interrupt(work, delay, number=signal.SIGINT):
    """Repeat `work` until the signal ends it."""
    timer = threading.Timer(delay, os.kill, [os.getpid(), number])

    def forever():
        timer.start()
        while True:
            work()

    with pytest.raises(KeyboardInterrupt):
        forever()
    timer.join()


def check(kind, n, **options):
    """Every sample is one of two, in turn, so a twin can take as many as the layer took."""
    shape = [options["num_streams"], n] if "num_streams" in options else [n]
    two = stream(2 * shape[0] if shape[1:] else 2, n, dtype=torch.float32).view(2, *shape)
    layer, twin = kind(n, **options), kind(n, **options)
    many = two.repeat(10**7 // two.numel(), *[1] * len(shape))

    def steps():
        return int(layer._steps.max())

    layer.update(two)
    layer.graph()
    calls = [
        lambda: layer(two[steps() % 2]),
        lambda: layer.scan(many[steps() % 2 :]),
        lambda: layer.update(many[steps() % 2 :]),
        layer.graph,
    ]
    for k, call in enumerate(3 * calls):
        before = steps()
        interrupt(call, 0.01 + 0.003 * k, signal.SIGTERM if k > 7 else signal.SIGINT)
        assert steps() - before < len(many) - 1, "the block was not cut short"
    twin.update(two.repeat(steps(), *[1] * len(shape))[: steps()])
    statistics = (getattr(each, kind.statistic) for each in (layer, twin))
    torch.testing.assert_close(*statistics, **kind.rounding)
    if kind.directed:  # two samples in turn leave its choice of sources to rounding
        assert torch.equal(layer._recent, twin._recent)
        assert layer(two[0])[1].isfinite().all()
    elif n < 1000:
        torch.testing.assert_close(layer(two[0]), twin(two[0]), **kind.rounding)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for kind in kinds.FULL:
        check(kind, 30)
        check(kind, 30, num_streams=3)
    for kind in kinds.SMOOTH:
        check(kind, 60, candidates="auto")
    for kind in kinds.CLASSES:
        if kind.layer._method.kernels:  # which have another way for large networks
            check(kind, 2100)
    x = stream(5, 300).T.requires_grad_()
    for call in (
        lambda: solve(torch.pdist(x)),
        lambda: learn_graph(x, candidates="auto")[1].sum().backward(),
    ):
        call()
        for k in range(10):
            interrupt(call, 0.01 + 0.001 * k)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    print("done")
