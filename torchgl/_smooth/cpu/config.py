"""The options as the kernels take them: numbers and flags, so that each has one signature."""

from typing import NamedTuple

import torch

from torchgl._core import precision
from torchgl._smooth.options import SmoothOptions
from torchgl._smooth.tensor.tuning import degree_gain


class Config(NamedTuple):
    num_nodes: int
    forgetting: float
    debias: bool
    standardize: bool
    robust: bool
    detrend: int
    period: int  # 0 for none
    renews: bool
    iterations: int
    tunes: bool
    holds_degree: bool  # the next two apply only if it is set
    avg_degree: float
    degree_gain: float
    settling: int
    fixed_steps: bool  # the next three apply only if it is set
    rho: float
    tau1: float
    tau2: float
    least_distance: float
    largest_distance: float


def configure(options: SmoothOptions, dtype: torch.dtype) -> Config:
    derived = {
        "period": options.period or 0,
        "holds_degree": options.avg_degree is not None,
        "degree_gain": degree_gain(options),
        "fixed_steps": options.rho is not None,
        "least_distance": precision.least_distance(dtype),
        "largest_distance": precision.largest_distance(dtype),
    }
    values = [
        derived[name] if name in derived else getattr(options, name) for name in Config._fields
    ]
    return Config._make(0.0 if value is None else value for value in values)
