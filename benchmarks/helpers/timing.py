"""Signals to time a layer on, and the clock."""

import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

WARM_UP = 600  # steps


def signals(kind: str, steps: int, n: int) -> Tensor:
    """A smooth random field read at random points of a square, or noise with no graph behind it."""
    noise = torch.randn(steps, n)
    if kind == "noise":
        return noise
    phases = torch.rand(n, 2) @ (6 * torch.randn(2, 32))
    return torch.randn(steps, 64) @ torch.cat([phases.sin(), phases.cos()], 1).T / 6 + 0.1 * noise


def seconds(call: Callable[[Tensor], Any], xs: Tensor) -> list[float]:
    times = []
    for x in xs.unbind():
        start = time.perf_counter()
        call(x)
        if xs.is_cuda:
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return times
