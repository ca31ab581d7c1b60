"""From a source's columns to readings by step and node, for each way that a table can lie."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchgl._core.warning import warn
from torchgl._files import cells, columns, date_parts, header, markers, times
from torchgl._files.cells import NUMBER, TEXT
from torchgl._files.columns import Choice
from torchgl._files.source import Columns, Dialect, Source, not_a_number

LONG_FORM = "for long form pass node= and value="


class Request(NamedTuple):
    """The options that say what to make of the columns."""

    choice: Choice
    dayfirst: bool | None
    resample: str | None
    missing: markers.Marks
    is_one_node: bool = False  # whether the columns are a station's variables, and not yet judged


class Result(NamedTuple):
    values: np.ndarray
    names: list[str]
    times: pd.Index | None
    features: list[str] | None = None


def wide(source: Source, when: list[int], request: Request) -> Result:
    """A row for each step, and a column for each node."""
    table = source.table
    chosen = columns.readings(table, when, request.choice)
    if not when and (label := columns.node_column(table, when, repeated=False)):
        warn(_repeating(label))
    index, (_, values, lines) = _timed(source, when, [], chosen, request)
    ordered = index is not None and (index.is_monotonic_increasing or index.is_monotonic_decreasing)
    repeated = index is not None and not index.is_unique and index.duplicated().mean() > 0.25
    label = (
        None
        if ordered and not repeated and (len(chosen) > 2 or request.is_one_node)
        else columns.node_column(table, when, repeated)
    )
    if index is not None and repeated and (label or not (ordered or times.go_back_once(index))):
        again = times.spelled(index[index.duplicated()][0])
        hint = f"{LONG_FORM}, where {label} seems to name the nodes" if label else LONG_FORM
        raise ValueError(f"expected one row for each time, got {again} and others repeated; {hint}")
    if label and when:
        warn(_repeating(label))
    elif index is None and len(chosen) > len(values) and header.columns_of(table.kinds, TEXT).any():
        warn(
            "there are more columns than rows, and no time; if rows are nodes, pass transpose=True"
        )
    if index is None and source.spacers:
        warn(f"left out the empty rows from line {source.spacers[0]} on; a missing step needs NA")
    rising = index is not None and index.is_monotonic_increasing and index.is_unique
    if index is not None and not rising and request.resample is None:
        order = times.order(index, lines)
        values, index = values[order], index[order]
    names = [table.names[c] or str(k) for k, c in enumerate(chosen)]
    while (
        len(names) > 1 and not table.names[chosen[len(names) - 1]] and np.isnan(values[:, -1]).all()
    ):
        values, names = values[:, :-1], names[:-1]  # separators at the end of each row
    if request.is_one_node:
        return Result(values, names, index)
    return _finished(values, names, index, request, source.dialect)


def transposed(source: Source, steps: list[int], request: Request) -> Result:
    """A row for each node. `steps` are the columns whose names are times, if any."""
    table = source.table
    of_columns, of_nodes = request.choice.split(source.table.names)
    numeric, words = (header.columns_of(table.kinds, kind) for kind in (NUMBER, TEXT))
    allowed = Choice(None, of_columns.exclude).among(table.names, range(len(table.names)))
    timed = bool(steps)
    steps = steps or [c for c in allowed if not words[c] and (numeric[c] or table.names[c])]
    labels = [c for c in allowed if c not in steps and words[c]]
    labels = (
        labels
        or [c for c in allowed if c not in steps and len({*table.cells[:, c]}) == len(table.cells)][
            :1
        ]
    )
    if others := [table.names[c] for c in allowed if c not in {*steps, *labels} and numeric[c]]:
        warn(f"left out columns that are not times: {columns.shown(others)}")
    if not (steps := [c for c in of_columns.among(table.names, steps) if c in set(steps)]):
        raise ValueError("expected a column for each step, got none; check columns= and exclude=")
    texts, values, _ = source.fetch(labels, steps)
    parts = [own for own in texts.values() if own.nunique() > 1] or list(texts.values())
    names = (
        [" ".join(filter(None, row)) for row in zip(*parts, strict=True)]
        if parts
        else [""] * len(values)
    )
    names = [name or str(k) for k, name in enumerate(names)]
    kept = of_nodes.among(names, range(len(names)))
    index = None
    values = values[kept].T
    if timed:
        heads = pd.Series([table.names[c] for c in steps], dtype=object)
        places = np.array(steps)
        index = times.parse([heads], [""], places, request.dayfirst)
        order = index.argsort(kind="stable")
        values, index = values[order], index[order]
    return _finished(values, [names[k] for k in kept], index, request, source.dialect)


def long(
    source: Source, when: list[int], node: list[int], value: list[int], request: Request
) -> Result:
    """A row for each reading. Nodes come in the order in which they first appear."""
    index, (texts, values, lines) = _timed(source, when, node, value, request)
    if index is None:
        raise ValueError("expected a time column in long form; name it with time=")
    codes = np.zeros(len(values), np.int64)
    for c in node:
        codes = pd.factorize(codes * len(values) + pd.factorize(texts[c])[0])[0]
    firsts = pd.Series(codes).drop_duplicates().index
    names = [
        " ".join(filter(None, map(str, row)))
        for row in zip(*(texts[c].iloc[firsts] for c in node), strict=True)
    ]
    columns_of_values = [source.table.names[c] for c in value]
    _erase_markers(values, codes[:, None], names, columns_of_values, request)
    read = ~np.isnan(values).all(1)
    if "" in names and len(unnamed := lines[read & (codes == names.index(""))]):
        raise ValueError(f"expected a node in line {unnamed[0]}, got an empty cell")
    kept = request.choice.among(names, [k for k, name in enumerate(names) if name])
    places = np.full(len(names), -1)
    places[kept] = np.arange(len(kept))
    rows = places[codes] >= 0
    codes = places[codes]
    names = [names[k] for k in kept]
    step, steps = times.steps(index[rows], request.resample, source.dialect)
    what = f"a table of {len(steps):,} steps by {len(names):,} nodes"
    size = 8 * len(steps) * len(names) * len(value)
    source.dialect.check_size(
        size, what, "join steps with resample=, take fewer with columns=, or "
    )

    cell = step * len(names) + codes[rows]
    values = values[rows]
    lines = lines[rows]
    result = np.full((len(steps) * len(names), len(value)), np.nan, values.dtype)
    for k, own in enumerate(values.T):
        there = ~np.isnan(own)
        if request.resample is not None:
            means = pd.Series(own[there], dtype=float).groupby(cell[there]).mean()
            result[means.index, k] = means
            continue
        result[cell[there][::-1], k] = own[there][::-1]
        if len(again := np.flatnonzero(there & (result[cell, k] != own))):
            t, i = divmod(cell[again[0]], len(names))
            raise ValueError(
                f"expected one reading for each time and node, got another for {names[i]!r} at "
                f"{times.spelled(steps[t])} in line {lines[again[0]]}; node= and time= take "
                "further columns that tell such rows apart, and resample= takes their mean"
            )
    result = result.reshape(len(steps), len(names), -1)
    if len(names) > 1 and len(steps) >= columns.ENOUGH and read[rows].sum() < 1.2 * len(steps):
        warn("hardly any step has readings of two nodes; resample='1min' or the like joins them")
    columns.doubt(result, names := columns.distinct(names))
    markers.doubt(result, names)
    return Result(result, names, steps, columns_of_values)


def stations(found: Result, request: Request, dialect: Dialect) -> Result:
    """From the files of a folder, each of which is a node with its own features."""
    assert found.features is not None
    values = dialect.cast(found.values)
    _erase_markers(
        values, np.arange(len(found.names))[:, None], found.names, found.features, request
    )
    kept = request.choice.among(found.names, range(len(found.names)))
    names = [found.names[k] for k in kept]
    result = _finished(values[:, kept], names, found.times, request._replace(missing={}), dialect)
    return result._replace(features=found.features)


def _erase_markers(
    values: np.ndarray, nodes: np.ndarray, names: list[str], features: list[str], request: Request
) -> None:
    """In the `values` of these `nodes`, [..., F]. A marker may be a node's or a feature's."""
    for number, where in markers.by_node(request.missing, [*names, *features], values.dtype):
        of_feature = np.isin(np.arange(len(features)) + len(names), where)
        values[(values == number) & (np.isin(nodes, where) | of_feature)] = np.nan


def array(values: np.ndarray, transpose: bool, request: Request, dialect: Dialect) -> Result:
    """[T, N] or [T, N, F], with no names and no times."""
    if values.ndim not in (2, 3) or values.dtype.kind not in "biuf" or not values.size:
        raise ValueError(
            f"expected real numbers of shape [T, N] or [T, N, F], got {values.dtype} of shape "
            f"{list(values.shape)}; key= picks another array"
        )
    if transpose:
        values = values.swapaxes(0, 1)
    names = [str(k) for k in range(values.shape[1])]
    kept = request.choice.among(names, range(len(names)))
    values = values[:, kept] if values.dtype.kind == "f" else values[:, kept].astype(float)
    if (infinite := np.isinf(values := dialect.without_huge_marks(values))).any():
        t, k = np.argwhere(infinite)[0, :2]
        raise not_a_number(str(values[infinite][0]), t + 1, kept[k])
    return _finished(dialect.cast(values), [names[k] for k in kept], None, request, dialect)


def time_columns(table: header.Table) -> list[int]:
    """The columns whose names are times, if that is what most names are."""
    named = cells.classify(table.names, ()) == cells.TIME
    if (
        named.sum() < 3
        and header.columns_of(table.kinds, TEXT).any()
        and not header.columns_of(table.kinds, cells.TIME).any()
    ):
        named = header.periods(table.names)
    numeric = header.columns_of(table.kinds, NUMBER)
    return np.flatnonzero(named).tolist() if named.sum() >= max(3, (numeric & ~named).sum()) else []


def _timed(
    source: Source, when: list[int], labels: list[int], numbers: list[int], request: Request
) -> tuple[pd.Index | None, Columns]:
    """The columns and their times, without the few rows that have none."""
    texts, values, lines = found = source.fetch([*when, *labels], numbers)
    if not when:
        return None, found
    first = texts[when[0]]
    blank = (first.isna() if first.dtype.kind in "Mm" else first.isin(times.BLANKS)).to_numpy()
    if 0 < blank.mean() <= 0.25:
        warn(f"left out {blank.sum()} rows with no time, from line {lines[blank][0]} on")
        texts = {c: own[~blank].reset_index(drop=True) for c, own in texts.items()}
        values, lines = values[~blank], lines[~blank]
    parts = {c: part for part, c in date_parts.find(source.table, when).items()} if when[1:] else {}
    names = [parts.get(c, "") for c in when]
    index = times.parse([texts[c] for c in when], names, lines, request.dayfirst)
    index = times.as_dates(index, wanted=request.resample is not None)
    return index, Columns(texts, values, lines)


def _finished(
    values: np.ndarray, names: list[str], index: pd.Index | None, request: Request, dialect: Dialect
) -> Result:
    names = columns.distinct(names)
    values = markers.erased(values, names, request.missing) if names else values
    if (
        not names
        or (empty := np.isnan(values).reshape(len(values), len(names), -1).all((0, 2))).all()
    ):
        raise ValueError(
            "expected a node with readings, got none; check columns=, exclude= and missing="
        )
    if empty.any():
        warn(f"left out columns with no readings: {columns.shown(np.array(names)[empty].tolist())}")
        values = values[:, ~empty]
        names = np.array(names)[~empty].tolist()
    columns.doubt(values, names)
    markers.doubt(values, names)
    if request.resample is not None:
        step, index = times.steps(index, request.resample, dialect)
        dialect.check_size(
            8 * len(index) * values[0].size,
            f"a table of {len(index):,} steps",
            "give resample= longer steps, or ",
        )
        means = pd.DataFrame(values.reshape(len(values), -1)).groupby(step).mean()
        by_step = means.reindex(range(len(index))).to_numpy(values.dtype, copy=True)
        values = by_step.reshape(-1, *values.shape[1:])
    return Result(values, names, index)


def _repeating(label: str) -> str:
    return f"the labels in {label} repeat, as if each row were one node's; {LONG_FORM}"
