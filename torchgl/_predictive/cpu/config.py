"""The options as the kernels take them: numbers and flags, so that each has one signature."""

from typing import NamedTuple

from numpy import ndarray


class Config(NamedTuple):
    forgetting: float
    robust: bool
    detrend: int
    period: int  # 0 for none
    horizon: int
    signed: bool
    rows_a_step: int  # that are solved
    largest_reading: float
    least_distance: float
    least_sum: float


class SourceTable(NamedTuple):
    """With a list of candidates, `Sources` in arrays. With all pairs these are empty."""

    nodes: ndarray  # [N, M] the node in each column
    positions: ndarray  # [N, M] its place in the list
    sizes: ndarray  # [N] the columns in use
