"""Checks on single arguments. Each returns a plain Python number."""

import math
import numbers
from typing import Any

from torch import Tensor


def integer(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"expected {name} to be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"expected {name} to be at least {least}, got {value}")
    if int(value) > most:
        raise ValueError(f"expected {name} to be at most {most:,}, got {value}")
    return int(value)


def number(name: str, value: Any) -> float:
    if isinstance(value, Tensor) and value.numel() == 1:
        return float(value.detach())
    if isinstance(value, bool | Tensor) or not hasattr(value, "__float__"):
        raise TypeError(f"expected {name} to be a number, got {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    result = number(name, value)
    if not 0 < result < math.inf:
        raise ValueError(f"expected {name} to be positive and finite, got {value}")
    return result


def between(name: str, value: Any, low: float, high: float) -> float:
    result = number(name, value)
    if not (low <= result <= high and math.isfinite(result)):
        raise ValueError(f"expected {name} between {low} and {high}, got {value}")
    return result
