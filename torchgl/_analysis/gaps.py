"""Filling the gaps of a whole series."""

from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgl._core import inputs
from torchgl._core.ranges import state_dtype
from torchgl._filling.filler import GapFiller
from torchgl._smooth.opadmm import OPADMM
from torchgl.data import Series

SeriesT = TypeVar("SeriesT")

BLOCK = 256  # steps whose graphs are held at a time
ALL_PAIRS = 10_000  # nodes, above which the layer finds its own candidates


def fill_gaps(xs: SeriesT) -> SeriesT:
    """Replace each NaN of a series by an estimate from earlier readings and from the other nodes.

    It runs a `GapFiller` on the graphs of an `OPADMM(standardize=True)`. No estimate depends on a
    later step, so a series can be filled before it is split for training and testing.

    Args:
        xs: [T, N] or [T, N, F]: a tensor, an array, a DataFrame or a `data.Series`.

    Returns:
        A new object of the same kind, with the same real readings and no gap.

    Example:
        >>> xs = torch.tensor([[1.0, 5.0], [2.0, torch.nan]])
        >>> fill_gaps(xs)  # with nothing learned yet, the last reading
        tensor([[1., 5.],
                [2., 5.]])
    """
    values = inputs.as_real(inputs.values_of(xs))
    inputs.check_series_shape(values.shape)
    filled = _filled(values)
    if isinstance(xs, Series):
        return cast(SeriesT, replace(xs, values=filled))
    if isinstance(xs, pd.DataFrame):
        return cast(SeriesT, _like_table(xs, filled.numpy()))
    return cast(SeriesT, filled if isinstance(xs, Tensor) else filled.numpy())


def _filled(xs: Tensor) -> Tensor:
    n = xs.shape[1]
    placement: dict[str, Any] = {"device": xs.device, "dtype": state_dtype(xs.dtype)}
    inputs.check_readings(xs.detach().reshape(len(xs), n, xs.shape[2:].numel()), placement["dtype"])
    layer = OPADMM(n, standardize=True, candidates="auto" if n > ALL_PAIRS else None, **placement)
    filler = GapFiller(n, **placement)
    return torch.cat(
        [filler.scan(part, layer.scan(part.detach())) for part in torch.split(xs, BLOCK)]
    )


def _like_table(table: pd.DataFrame, filled: np.ndarray) -> pd.DataFrame:
    """Columns keep their dtypes, but for whole numbers with gaps, which become floats."""
    result = table.copy()
    for position in np.flatnonzero(table.isna().any()):
        dtype = table.dtypes.iloc[position]
        column = pd.Series(filled[:, position], table.index)
        result.isetitem(position, column.astype(dtype if dtype.kind == "f" else float).array)
    return result
