"""Filling the gaps of a whole series."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple, TypeVar, overload

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm import tqdm

from torchgl._core.checks import inputs
from torchgl._core.checks.arguments import integer
from torchgl._core.checks.diagnosis import in_words
from torchgl._core.checks.warning import warn
from torchgl._core.options import checked_period
from torchgl._core.precision import cast_within_range, full_precision, state_dtype
from torchgl._filling import estimate, faults, rows, state, unread
from torchgl._filling.archive import imputer, tables
from torchgl._filling.bounds import Bound, Limits, by_position, checked_bounds
from torchgl._filling.filler import GapFiller
from torchgl._filling.state import REFIT_PERIOD
from torchgl._smooth.opadmm import OPADMM
from torchgl.data import Series

SeriesT = TypeVar("SeriesT")

ALL_PAIRS = 10_000  # nodes, above which the layer finds its own candidates


class Request(NamedTuple):
    causal: bool
    period: int | None
    limit: int | None
    with_std: bool
    names: Sequence[object] | None


@overload
def fill_gaps(
    xs: SeriesT,
    *,
    causal: bool = ...,
    period: int | None = ...,
    bounds: tuple[Bound, Bound] | None = ...,
    limit: int | None = ...,
    return_std: Literal[False] = ...,
) -> SeriesT: ...


@overload
def fill_gaps(
    xs: SeriesT,
    *,
    causal: bool = ...,
    period: int | None = ...,
    bounds: tuple[Bound, Bound] | None = ...,
    limit: int | None = ...,
    return_std: Literal[True],
) -> tuple[SeriesT, SeriesT]: ...


def fill_gaps(
    xs: Any,
    *,
    causal: bool = True,
    period: int | None = None,
    bounds: tuple[Bound, Bound] | None = None,
    limit: int | None = None,
    return_std: bool = False,
) -> Any:
    """Replace each NaN of a series by an estimate from the node's readings and the other nodes'.

    Args:
        xs: [T, N] or [T, N, F]: a tensor, an array, a DataFrame or a `data.Series`. If it has
            times, they give the order of the rows, and a step that they skip counts as missing.
        causal: Let no estimate depend on a later step, so that a series can be filled before it is
            split for training and testing. It runs a `GapFiller` on the graphs of an
            `OPADMM(standardize=True)`. If false, use both sides of each gap and all features of
            all nodes, which suits an archive, but leaks the future into a forecaster's input.
        period: With `causal=False`, the steps of a cycle, or 0 for none. The default looks for one.
        bounds: `(low, high)`, outside which no estimate lies. Each is None, a number, one for each
            node, for each feature or for both as [N, F], or a dict by the nodes' names.
        limit: Leave NaN where the node's nearest reading is more than this many steps away. With
            `causal=True`, only earlier readings count.
        return_std: Also return each estimate's standard deviation.

    Returns:
        A new object of the same kind, with the same rows and the same real readings. With
        `return_std` it is `(filled, std)`, where `std` is 0 at a real reading, and
        `filled ± 1.645 std` holds about 90% of the truth.

    Example:
        >>> xs = torch.tensor([[1.0, 5.0], [2.0, torch.nan], [3.0, 7.0]])
        >>> fill_gaps(xs)[:, 1]  # with nothing to learn from, the last reading
        tensor([5., 5., 7.])
        >>> fill_gaps(xs, causal=False)[:, 1]  # and interpolation
        tensor([5., 6., 7.])
    """
    values = inputs.as_real(inputs.values_of(xs))
    inputs.check_series_shape(values.shape)
    names = inputs.names_of(xs, axis=1)
    if period is not None:
        period = checked_period(period) or 0  # here None means to look for one
    if limit is not None:
        limit = integer("limit", limit, least=0)
    if causal and period:
        warn("period has no effect on a causal fill, in which the neighbours carry the cycle")
    request = Request(bool(causal), period, limit, bool(return_std), names)

    series = values.detach().reshape(*values.shape[:2], values.shape[2:].numel())
    dtype = values.dtype if values.is_floating_point() else torch.get_default_dtype()
    inputs.check_readings(series, state_dtype(dtype))
    limits = Limits(checked_bounds(by_position(bounds, names))).like(series[:0].to(dtype))
    series = series.to(state_dtype(dtype))
    with full_precision(series):
        estimates, std = _by_stretches(series, _stretches(xs, series), request)

    is_gap = values.isnan()
    estimates = cast_within_range(estimates, dtype).clamp(*limits).view(values.shape)
    filled = torch.where(is_gap, estimates, values) if is_gap.any() else values.clone()
    if std is None:
        return _like(xs, filled)
    std = cast_within_range(std, dtype).view(values.shape).masked_fill(~is_gap, 0)
    if isinstance(xs, pd.DataFrame):
        return _like(xs, filled), pd.DataFrame(std.numpy(), xs.index, xs.columns)
    return _like(xs, filled), _like(xs, std)


def _stretches(xs: Any, series: Tensor) -> list[rows.Stretch]:
    channels = series.shape[1:].numel()
    if isinstance(xs, pd.DataFrame):
        return rows.stretches(xs.index, channels)
    if isinstance(xs, Series) and xs.times is not None:
        if len(xs.times) != len(series):
            raise ValueError(
                f"expected a time for each of {len(series)} steps, got {len(xs.times)}"
            )
        return rows.stretches(pd.Index(xs.times), channels, are_times=True)
    return [rows.Stretch.in_order(np.arange(len(series)))]


def _by_stretches(
    series: Tensor, stretches: list[rows.Stretch], request: Request
) -> tuple[Tensor, Tensor | None]:
    """Put each stretch on even steps, and take its estimates back to their rows."""
    if not series.isnan().any():
        return series, torch.zeros_like(series) if request.with_std else None
    if stretches[0].is_plain(len(series)):  # which saves a large copy
        return _estimates(series, request)
    estimates = torch.empty_like(series)
    std = torch.empty_like(series) if request.with_std else None
    for stretch in stretches:
        table_rows = torch.tensor(stretch.rows, device=series.device)
        steps = torch.tensor(stretch.steps, device=series.device)
        even = series.new_full((int(stretch.steps[-1]) + 1, *series.shape[1:]), torch.nan)
        even[steps] = series[table_rows]
        even_estimates, even_std = _estimates(even, request)
        estimates[table_rows] = even_estimates[steps]
        if std is not None and even_std is not None:
            std[table_rows] = even_std[steps]
    return estimates, std


def _estimates(series: Tensor, request: Request) -> tuple[Tensor, Tensor | None]:
    """The estimates for a series of even steps, [T, N, F], and their standard deviations."""

    def by_step(table: Tensor) -> Tensor:
        return table.T.reshape(series.shape)

    table = series.flatten(1).T
    far = faults.find(table)
    _warn_of_faults(series, by_step(far.faults), request.names)
    if request.causal:
        estimates, std = _streamed(series, request.with_std)
    else:
        filled, deviations = imputer.impute(
            table, far, series.shape[2], request.period, request.with_std
        )
        estimates = by_step(filled)
        std = None if deviations is None else by_step(deviations)
    if request.limit is None:
        _warn_of_unread(series, estimates, request)
    else:
        usable = table if request.causal else table.masked_fill(far.faults, torch.nan)
        is_open = by_step(_beyond_limit(usable, request.limit, request.causal))
        estimates = estimates.masked_fill(is_open, torch.nan)
        std = None if std is None else std.masked_fill(is_open, torch.nan)
    return estimates, std


def _streamed(series: Tensor, with_std: bool) -> tuple[Tensor, Tensor | None]:
    n = series.shape[1]
    placement: dict[str, Any] = {"device": series.device, "dtype": series.dtype}
    layer = OPADMM(n, standardize=True, candidates="auto" if n > ALL_PAIRS else None, **placement)
    filler = GapFiller(n, **placement)
    filler._expect_features(series.shape[2])
    filler._unread.stop()  # `_warn_of_unread` sees the whole series
    results = []
    parts = torch.split(series, REFIT_PERIOD)
    for part in tqdm(parts, "Filling", unit="block", delay=imputer.PROGRESS_DELAY, leave=False):
        # A fault code would spoil the layer's scale of that node for thousands of steps.
        is_far = estimate.is_out_of_reach(state.view(filler._buffers), part.flatten(1))
        graphs = layer.scan(part.masked_fill(is_far.view_as(part), torch.nan))
        results.append(filler.scan(part, graphs, return_std=with_std))
    if not with_std:
        return torch.cat(results), None
    filled, std = zip(*results, strict=True)
    return torch.cat(filled), torch.cat(std)


def _beyond_limit(table: Tensor, limit: int, causal: bool) -> Tensor:
    def beyond(table: Tensor) -> Tensor:
        steps = table.shape[1]
        step = torch.arange(steps, device=table.device)
        before, after = tables.nearest_readings(~table.isnan())
        near_before = (before >= 0) & (step - before <= limit)
        near_after = (after < steps) & (after - step <= limit)
        return ~near_before if causal else ~(near_before | near_after)

    return tables.by_rows(beyond, table)


def _warn_of_faults(series: Tensor, is_far: Tensor, names: Sequence[object] | None) -> None:
    if not is_far.any():
        return
    values, counts = torch.unique(series[is_far].cpu(), return_counts=True)
    warn(
        f"readings at {in_words(is_far.any(2).any(0).cpu(), names)} lie far from all the others "
        f"there, such as {float(values[counts.argmax()]):g} ({int(counts.sum()):,} in all). They "
        "are kept, and not learned from. If they are fault codes, set them to NaN, or read the "
        "file with missing=, and they are filled too"
    )


def _warn_of_unread(series: Tensor, estimates: Tensor, request: Request) -> None:
    is_gap = series.isnan()
    never_read = is_gap.all(0).cpu()
    borrows = is_gap[0].cpu() if request.causal else never_read
    if not borrows.any():
        return
    units_differ = unread.differ_in_scale(series) | unread.proved_far(series, estimates)
    at_odds = borrows & units_differ.cpu()
    never_read = never_read & ~at_odds
    if at_odds.any():
        warn(unread.message(in_words(at_odds.any(1), request.names)))
    if never_read.any():
        where = "some features of " if series.shape[2] > 1 else ""
        warn(
            f"there is no reading at all of {where}{in_words(never_read.any(1), request.names)}, "
            "so the estimates there are the median of the other nodes, or 0 if none has one. "
            "limit= leaves such gaps open"
        )


def _like(xs: Any, values: Tensor) -> Any:
    if isinstance(xs, Series):
        return replace(xs, values=values)
    if isinstance(xs, pd.DataFrame):
        return _like_table(xs, values.numpy())
    return values if isinstance(xs, Tensor) else values.numpy()


def _like_table(table: pd.DataFrame, filled: np.ndarray) -> pd.DataFrame:
    """Columns keep their dtypes, but for whole numbers with gaps, which become floats."""
    result = table.copy()
    for position in np.flatnonzero(table.isna().any()):
        dtype = table.dtypes.iloc[position]
        column = pd.Series(filled[:, position], table.index)
        result.isetitem(position, column.astype(dtype if dtype.kind == "f" else float).array)
    return result
