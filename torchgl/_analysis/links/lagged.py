"""A series as the columns that `find_links` regresses on.

For a target at step t, each node has `max_lag` + 2 columns: its readings at t - 1 back to
t - `max_lag` - 1, less its level before those, and that level. Only the first `max_lag` can be
links. The other two keep drift and a slightly longer delay from being taken for one.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from numpy import ndarray

SPAN = 24  # of a level
CHUNK = 2**23  # entries of the columns at a time
BAND = 640  # rows of a symmetric product at a time, so that half of it can be spared


class Lagged:
    """A row is a step of one feature. A gap is filled with the last reading, except in a target."""

    def __init__(self, x: ndarray, max_lag: int) -> None:
        """`x` is [T, N, F]."""
        self.lags = max_lag + 1
        self.width = max_lag + 2
        steps, n, _ = x.shape
        table = pd.DataFrame(x.reshape(steps, -1))
        filled = table.ffill().bfill().fillna(0)
        level = filled.ewm(span=SPAN).mean().shift().bfill()

        def by_node(frame: pd.DataFrame) -> ndarray:
            return np.ascontiguousarray(frame.to_numpy().T).reshape(n, -1, steps)

        read = by_node(table.notna())
        self.filled = by_node(filled)
        squares = np.square((self.filled - by_node(level)) * read).sum((1, 2))
        self.spread = np.sqrt(squares / read.sum((1, 2)).clip(1))  # of a node about its level
        self.level = by_node(level)[..., : -self.lags]
        self.targets = (self.filled[..., self.lags :] - self.level).reshape(n, -1)
        self.read = read
        self.usable = (read & (read.cumsum(2) > self.lags))[..., self.lags :].reshape(n, -1)

    def columns_of(self, node: int) -> list[int]:
        """The numbers of a node's columns."""
        return list(range(node * self.width, (node + 1) * self.width))

    def columns(self, chosen: list[int]) -> ndarray:
        """The values of the chosen columns, [columns, rows]."""
        found = [self._column(*divmod(column, self.width), slice(None)) for column in chosen]
        return np.stack(found).reshape(len(chosen), -1)

    def were_read(self, chosen: list[int]) -> ndarray:
        """Where each of `columns` has a real reading and not a filled one. A level always has."""
        masks = np.ones((len(chosen), *self.level.shape[1:]), bool)
        for mask, column in zip(masks, chosen, strict=True):
            node, k = divmod(column, self.width)
            if k < self.lags:
                mask[:] = self.read[node, :, self.lags - 1 - k : -1 - k]
        return masks.reshape(len(chosen), -1)

    def moments(
        self, errors: ndarray, weights: ndarray, progress: Callable[[float], object]
    ) -> tuple[ndarray, ndarray]:
        """The columns' weighted covariances, and their summed products with `errors`, [N, rows]."""
        n, features, steps = self.level.shape
        size = n * self.width
        roots = np.sqrt(weights).reshape(features, steps)
        gram = torch.zeros(size, size, dtype=torch.float64, device="cpu")
        cross = gram.new_zeros(n, size)
        sums = gram.new_zeros(size)
        errors = errors.reshape(n, features, steps)
        length = max(CHUNK // size // features, 1)
        for start in range(0, steps, length):
            part = slice(start, start + length)
            block = np.stack([self._column(slice(None), k, part) for k in range(self.width)], 1)
            block *= roots[:, part]
            x = torch.from_numpy(block).view(size, -1)
            for first in range(0, size, BAND):
                gram[first : first + BAND, first:].addmm_(x[first : first + BAND], x[first:].T)
            cross.addmm_(torch.from_numpy(errors[..., part] * roots[:, part]).reshape(n, -1), x.T)
            sums.addmv_(x, torch.from_numpy(roots[:, part].flatten()))
            progress(block.shape[-1] / steps)
        for first in range(BAND, size, BAND):
            gram[first:, first - BAND : first] = gram[first - BAND : first, first:].T
        gram.addr_(sums, sums, alpha=-1 / weights.sum()).div_(len(weights))
        return gram.numpy(), cross.numpy()

    def _column(self, node: int | slice, k: int, part: slice) -> ndarray:
        level = self.level[node, :, part]
        if k == self.lags:
            return level
        return np.asarray(self.filled[node, :, self.lags - 1 - k : -1 - k][..., part] - level)
