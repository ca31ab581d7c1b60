"""From a source's columns to readings by step and node, for each way that a table can lie."""

from collections import Counter
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from torchgl._core.checks.warning import warn
from torchgl._files import (
    cells,
    column_roles,
    columns,
    header,
    long_form,
    nodes,
    time_parsing,
    times,
)
from torchgl._files.cells import NUMBER, TEXT, TIME
from torchgl._files.columns import Choice, as_list, position
from torchgl._files.header import Table, columns_of
from torchgl._files.request import Request, Result, fetch_with_times
from torchgl._files.source import Columns, Dialect, Source, not_a_number
from torchgl._files.time_columns import find_time_columns

LONG_FORM = "for long form pass node= and value="


def read(source: Source | np.ndarray, request: Request, dialect: Dialect) -> Result:
    """The series of an opened input, in the layout that is asked for or else detected."""
    if isinstance(source, np.ndarray):
        return _array(source, request, dialect)
    table = source.table
    steps = columns_named_by_times(table)
    if request.transpose:
        return _transposed(source, steps, request)
    is_layout_open = request.transpose is None and request.node is None and request.time is None
    if steps and is_layout_open:
        result = _transposed(source, steps, request)
        if isinstance(result.times, pd.TimedeltaIndex):
            warn(
                "the header holds times of day, so the table is transposed, and each row is a "
                "node; transpose=False takes each column as one"
            )
        return result
    if request.node is None:
        return _wide(source, _time_columns(source, request, []), request)
    node_columns = [position(table, name, "node") for name in as_list(request.node)]
    value_columns = [position(table, name, "value") for name in as_list(request.value)]
    time_columns = _time_columns(source, request, value_columns)
    return long_form.read(source, time_columns, node_columns, value_columns, request)


def _time_columns(source: Source, request: Request, value_columns: list[int]) -> list[int]:
    if request.time is None:
        return list(source.time_columns) or find_time_columns(
            source.table, request.choice, value_columns
        )
    if request.time is False:
        return []
    return [position(source.table, name, "time") for name in as_list(request.time)]


def _wide(source: Source, time_columns: list[int], request: Request) -> Result:
    """A row for each step, and a column for each node."""
    table = source.table
    chosen = column_roles.readings(table, time_columns, request.choice)
    is_blank = table.blank_columns()
    blank = [c for c in chosen if is_blank[c]]
    try:
        index, fetched = fetch_with_times(source, time_columns, [], chosen, blank, request)
    except ValueError:
        # In long form, some nodes may have text for readings, which no marker should erase.
        label = column_roles.node_column(table, time_columns, times_repeat=False)
        if label and (len(chosen) <= 2 or not time_columns):
            _warn_of_long_form(label)
        raise
    chosen, values = _without_late_text(source, chosen, fetched)

    _check_not_long_form(table, time_columns, chosen, values, index, request)
    if index is None:
        if len(chosen) > len(values) and columns_of(table.kinds, TEXT).any():
            warn(
                "there are more columns than rows, and no time; if rows are nodes, pass "
                "transpose=True"
            )
        if source.empty_rows:
            line = source.empty_rows[0]
            warn(f"left out the empty rows from line {line} on; a missing step needs NA")
    elif request.resample is None and not (index.is_monotonic_increasing and index.is_unique):
        order = times.order(index, fetched.lines)
        values = values[order]
        index = index[order]

    # Separators at the end of each row give columns with no name and no readings.
    count = len(chosen)
    while count > 1 and not table.names[chosen[count - 1]]:
        if not np.isnan(values[:, count - 1]).all():
            break
        count -= 1
    names = [table.names[c] or str(k) for k, c in enumerate(chosen[:count])]
    if request.is_one_node:
        return Result(values[:, :count], columns.distinct(names), index)
    return nodes.finish(values[:, :count], names, index, request, source.dialect)


def _without_late_text(
    source: Source, chosen: list[int], fetched: Columns
) -> tuple[list[int], np.ndarray]:
    """Leave out the columns that are empty in the first rows, and mostly text further down."""
    if not fetched.words:
        return chosen, fetched.values
    word_counts = Counter(word.column for word in fetched.words)
    number_counts = dict(zip(chosen, (~np.isnan(fetched.values)).sum(0), strict=True))
    examples: dict[int, str] = {}
    for word in fetched.words:
        if word_counts[word.column] <= number_counts[word.column]:
            raise source.refusal(word, source.decimal(chosen))
        examples.setdefault(word.column, word.cell)
    columns.warn_of_text("columns", [(source.table.label(c), cell) for c, cell in examples.items()])
    is_kept = [c not in examples for c in chosen]
    return list(compress(chosen, is_kept)), fetched.values[:, is_kept]


def _check_not_long_form(
    table: Table,
    time_columns: list[int],
    chosen: list[int],
    values: np.ndarray,
    index: pd.Index | None,
    request: Request,
) -> None:
    """Refuse a table that is surely in long form, and warn of one that may be."""
    is_in_order = False
    is_repeated = False
    if index is not None:
        is_in_order = times.are_in_order(index)
        is_repeated = not index.is_unique and index.duplicated().mean() > 0.25

    label = None
    has_many_readings = len(chosen) > 2 or request.is_one_node
    is_plainly_wide = is_in_order and not is_repeated and has_many_readings
    if not is_plainly_wide:
        label = column_roles.node_column(table, time_columns, is_repeated)
    if index is not None and is_repeated:
        is_explained = is_in_order or times.go_back_once(index)
        if label or not is_explained:
            again = times.spelled(index[index.duplicated()][0])
            hint = f"{LONG_FORM}, where {label} seems to name the nodes" if label else LONG_FORM
            raise ValueError(
                f"expected one row for each time, got {again} and others repeated; {hint}"
            )
    if not request.is_one_node:
        label = label or column_roles.numbered_node_column(table, chosen, values, index)
    if label:
        _warn_of_long_form(label)


def _warn_of_long_form(label: str) -> None:
    warn(f"the labels in {label} repeat, as if each row were one node's; {LONG_FORM}")


def _transposed(source: Source, steps: list[int], request: Request) -> Result:
    """A row for each node. `steps` are the columns whose names are times, if any."""
    table = source.table
    has_times = bool(steps)
    column_choice, node_choice = request.choice.split(table.names)
    steps, labels = _steps_and_labels(table, steps, column_choice)
    texts, values, lines, words = source.fetch(labels, steps, lenient=steps)

    names = [""] * len(values)
    parts = [part for part in texts.values() if part.nunique() > 1] or list(texts.values())
    if parts:
        rows = zip(*(part.astype(str) for part in parts), strict=True)
        names = [" ".join(filter(None, row)) for row in rows]
    names = [name or str(k) for k, name in enumerate(names)]
    kept = node_choice.among(names, range(len(names)))
    kept_lines = set(lines[kept].tolist())
    for word in words:
        if word.line in kept_lines:
            raise source.refusal(word, source.decimal(steps))

    values = values[kept].T
    index = None
    if has_times:
        heads = pd.Series([table.names[c] for c in steps], dtype=object)
        index = time_parsing.parse([heads], [""], np.array(steps), request.dayfirst)
        order = index.argsort(kind="stable")
        values = values[order]
        index = index[order]
    return nodes.finish(values, [names[k] for k in kept], index, request, source.dialect)


def _steps_and_labels(
    table: Table, steps: list[int], choice: Choice
) -> tuple[list[int], list[int]]:
    """Where rows are nodes: the columns that are steps, and those that name the nodes."""
    is_numeric = columns_of(table.kinds, NUMBER)
    is_text = columns_of(table.kinds, TEXT)
    allowed = replace(choice, columns=None).among(table.names, range(len(table.names)))
    if not steps:
        steps = [c for c in allowed if not is_text[c] and (is_numeric[c] or table.names[c])]
    all_steps = set(steps)
    others = [c for c in allowed if c not in all_steps]
    labels = [c for c in others if is_text[c]]
    if not labels:
        unique = [c for c in others if len(set(table.cells[:, c])) == len(table.cells)]
        labels = unique[:1]
    left_out = [table.names[c] for c in others if c not in labels and is_numeric[c]]
    if left_out:
        warn(f"left out columns that are not times: {columns.list_names(left_out)}")
    steps = [c for c in choice.among(table.names, steps) if c in all_steps]
    if not steps:
        raise ValueError("expected a column for each step, got none; check columns= and exclude=")
    return steps, labels


def columns_named_by_times(table: Table) -> list[int]:
    """The columns whose names are times, if that is what most names are."""
    is_time = cells.classify(table.names, ()) == TIME
    has_labels = columns_of(table.kinds, TEXT).any()
    has_time_column = columns_of(table.kinds, TIME).any()
    if is_time.sum() < 3 and has_labels and not has_time_column:
        is_time = header.periods(table.names)
    other_numbers = columns_of(table.kinds, NUMBER) & ~is_time
    if is_time.sum() < max(3, other_numbers.sum()):
        return []
    return np.flatnonzero(is_time).tolist()


def _array(values: np.ndarray, request: Request, dialect: Dialect) -> Result:
    """[T, N] or [T, N, F], with no names and no times."""
    names_time = request.time is not None and request.time is not False
    if names_time or request.node is not None:
        raise ValueError("expected no time=, node= or value= for an array, which has no names")
    if values.ndim not in (2, 3) or values.dtype.kind not in "biuf" or not values.size:
        raise ValueError(
            f"expected real numbers of shape [T, N] or [T, N, F], got {values.dtype} of shape "
            f"{list(values.shape)}; if the file has several arrays, key= picks another"
        )
    if request.transpose:
        values = values.swapaxes(0, 1)
    names = [str(k) for k in range(values.shape[1])]
    kept = request.choice.among(names, range(len(names)))
    values = values[:, kept]
    if values.dtype.kind != "f":
        values = values.astype(float)
    values = dialect.without_huge_marks(values)
    is_infinite = np.isinf(values)
    if is_infinite.any():
        step, node = np.argwhere(is_infinite)[0, :2]
        cell = str(values[is_infinite][0])
        advice = f"if that marks a missing reading, pass missing={[*dialect.missing, cell]}"
        raise not_a_number(cell, step + 1, kept[node], advice)
    return nodes.finish(dialect.cast(values), [names[k] for k in kept], None, request, dialect)
