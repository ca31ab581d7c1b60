"""The bounds that a user sets on the estimates."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

Bound = float | Sequence[Any] | Mapping[Any, float | None] | Tensor | np.ndarray | None
Bounds = tuple[Any, Any]  # each a float or nested lists of floats, which are infinite for None

OPEN = (-math.inf, math.inf)


def checked_bounds(bounds: Any) -> Bounds | None:
    """The argument in plain values, which a pickle with `weights_only` and JSON can hold."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"expected bounds to be (low, high), as in (0, None), got {bounds!r}")
    low, high = (_as_array(side, limit) for side, limit in zip(bounds, OPEN, strict=True))
    has_single_number = low.ndim == 0 or high.ndim == 0
    if low.shape == high.shape or has_single_number:  # other shapes wait until F is known
        _check_order(low, high)
    return low.tolist(), high.tolist()


def by_position(bounds: Any, names: Sequence[object] | None) -> Any:
    """Turn a side that is a dict or a pandas Series by the nodes' names into a list."""
    if not isinstance(bounds, tuple | list):
        return bounds
    node_names = names or ()
    sides = []
    for side in bounds:
        is_pandas_by_name = hasattr(side, "iloc") and names is not None
        if isinstance(side, Mapping) or is_pandas_by_name:
            unknown = [name for name in side.keys() if name not in node_names]  # noqa: SIM118
            if unknown:
                raise ValueError(f"expected bounds by the nodes' names, got one for {unknown[0]!r}")
            side = [[side.get(name)] for name in node_names]
        sides.append(side)
    return sides


def renumbered(bounds: Bounds, num_nodes: int, index: list[int]) -> Bounds:
    """The bounds of the nodes `index`. A new node, -1, gets none that are given by node."""
    sides = []
    for side, limit in zip(bounds, OPEN, strict=True):
        values = np.array(side)
        if values.ndim and len(values) == num_nodes:
            by_node = values.reshape(num_nodes, -1)
            values = np.concatenate([by_node, np.full_like(by_node[:1], limit)])[index]
        elif values.ndim:
            values = values.reshape(1, -1)  # or else they might pass for one for each node
        sides.append(values.tolist())
    return sides[0], sides[1]


class Limits:
    """Bounds as tensors, which are sent to a device only once."""

    def __init__(self, bounds: Bounds | None) -> None:
        self.bounds = bounds or OPEN
        self._made: dict[object, tuple[Tensor, Tensor]] = {}

    def like(self, xs: Tensor) -> tuple[Tensor, Tensor]:
        """The low and the high bound, for samples like `xs`, [T, N, F]."""
        if torch.compiler.is_compiling():
            return self._tensors(xs)
        key = xs.shape[1:], xs.dtype, xs.device
        if key not in self._made:
            low, high = (side.cpu().double().numpy() for side in self._tensors(xs, "cpu"))
            _check_order(low, high)
            self._made[key] = self._tensors(xs)
        return self._made[key]

    def _tensors(self, xs: Tensor, device: str | None = None) -> tuple[Tensor, Tensor]:
        sides = []
        for side, limit in zip(self.bounds, OPEN, strict=True):
            exact = torch.tensor(side, dtype=torch.float64, device="cpu")
            exact = exact.view(_shape_by_channel(side, xs.shape[1], xs.shape[2]))
            rounded = exact.to(xs.dtype)
            is_outside = rounded < exact if limit < 0 else rounded > exact
            inwards = rounded.nextafter(torch.full_like(rounded, -limit))
            sides.append(torch.where(is_outside, inwards, rounded).to(device or xs.device))
        return sides[0], sides[1]


def _as_array(side: Any, limit: float) -> np.ndarray:
    if isinstance(side, Mapping):
        raise TypeError("expected bounds by position, as a filler does not know its nodes' names")
    if isinstance(side, Tensor):
        side = side.detach().cpu().double().numpy()
    try:
        values = np.array(side, float)  # None becomes NaN
    except (TypeError, ValueError):
        raise TypeError(
            f"expected each of bounds to be None, a number or a list of numbers, got {side!r}"
        ) from None
    if values.ndim > 2 or (values == -limit).any():
        raise ValueError(f"expected bounds that a reading can have, at most [N, F], got {side!r}")
    return np.where(np.isnan(values), limit, values)


def _check_order(low: np.ndarray, high: np.ndarray) -> None:
    low, high = np.broadcast_arrays(low, high)
    crossed = low > high
    if crossed.any():
        raise ValueError(
            f"expected bounds with low ≤ high, got {low[crossed][0]:g} and {high[crossed][0]:g}"
        )


def _shape_by_channel(side: Any, n: int, features: int) -> tuple[int, int]:
    """The shape in which one side broadcasts to [N, F]."""
    shape = []
    while isinstance(side, list):
        shape.append(len(side))
        side = side[0] if side else None
    if shape == [n] == [features]:
        raise ValueError(
            f"expected bounds of shape [{n}, 1] for the nodes, or [1, {n}] for the features, as "
            f"there are {n} of both; got shape [{n}]"
        )
    if shape in ([], [1], [1, 1]):
        return 1, 1
    if shape in ([n], [n, 1]):
        return n, 1
    if shape in ([features], [1, features]):
        return 1, features
    if shape == [n, features]:
        return n, features
    each_feature = f" or each of {features} features" if features > 1 else ""
    raise ValueError(
        f"expected bounds with one number for each of {n} nodes{each_feature}, got shape {shape}"
    )
