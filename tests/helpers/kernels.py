"""Fill the kernels' cache, a precision to a process. Each test worker would compile both."""

import multiprocessing

import torch

from torchgl import OPADMM, PredictiveGraph, learn_graph


def compile_for(dtype):
    x = torch.randn(2100, dtype=dtype)
    for layer in (OPADMM(9, dtype=dtype), OPADMM(9, rho=1, dtype=dtype)):
        layer(x[:9])
        layer.graph()
    layer = PredictiveGraph(9, dtype=dtype)
    layer.update(x[:90].view(10, 9))
    layer(x[:9], torch.ones(9, 9, requires_grad=True))
    learn_graph(x[:300], candidates="auto")
    OPADMM(2100, dtype=dtype)(x)
    if dtype == torch.float64:
        learn_graph(x[:9].requires_grad_())[1].sum().backward()


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        pool.map(compile_for, [torch.float32, torch.float64], 1)
