"""A table with a row for each reading, which gives its time, its node and its value."""

import numpy as np
import pandas as pd
from numpy import ndarray

from torchgl._core.checks.warning import warn
from torchgl._files import columns, markers, nodes, times
from torchgl._files.request import Request, Result, fetch_with_times
from torchgl._files.source import Columns, Source


def read(
    source: Source,
    time_columns: list[int],
    node_columns: list[int],
    value_columns: list[int],
    request: Request,
) -> Result:
    """The series as [T, N, F]. Nodes come in the order in which they first appear."""
    index, fetched = fetch_with_times(
        source, time_columns, node_columns, value_columns, value_columns, request
    )
    if index is None:
        raise ValueError("expected a time column in long form; name it with time=")
    node_of_row, names = _nodes([fetched.labels[c] for c in node_columns])
    features = [source.table.names[c] for c in value_columns]
    markers.erase_in_features(fetched.values, node_of_row, names, features, request.missing)
    has_reading = ~np.isnan(fetched.values).all(1)
    if "" in names:
        unnamed = fetched.lines[has_reading & (node_of_row == names.index(""))]
        if len(unnamed):
            raise ValueError(f"expected a node in line {unnamed[0]}, got an empty cell")

    kept = request.choice.among(names, [k for k, name in enumerate(names) if name])
    if fetched.words:
        kept = _without_text(source, fetched, value_columns, node_of_row, names, kept)
    if not kept:
        raise nodes.no_readings()
    place_of_node = np.full(len(names), -1)
    place_of_node[kept] = np.arange(len(kept))
    node_of_row = place_of_node[node_of_row]
    rows = node_of_row >= 0
    names = [names[k] for k in kept]

    step_of_row, steps = times.steps(index[rows], request.resample, source.dialect)
    source.dialect.check_size(
        8 * len(steps) * len(names) * len(features),
        f"a table of {len(steps):,} steps by {len(names):,} nodes",
        "join steps with resample=, take fewer with columns=, or ",
    )
    cell_of_row = step_of_row * len(names) + node_of_row[rows]
    if request.resample is None:
        values = _spread(fetched.values[rows], cell_of_row, fetched.lines[rows], steps, names)
    else:
        values = _means(fetched.values[rows], cell_of_row, len(steps) * len(names))
    values = values.reshape(len(steps), len(names), -1)

    names = columns.distinct(names)
    if not request.is_in_folder:
        is_unsynchronised = has_reading[rows].sum() < 1.2 * len(steps)
        if is_unsynchronised and len(names) > 1 and len(steps) >= columns.ENOUGH_ROWS:
            warn(
                "hardly any step has readings of two nodes; resample='1min' or the like joins them"
            )
        nodes.warn_of_doubtful(values, names)
    return Result(values, names, steps, features)


def _nodes(labels: list[pd.Series]) -> tuple[ndarray, list[str]]:
    """Each row's node, and the nodes' names, which join the cells of these columns."""
    node_of_row = np.zeros(len(labels[0]), np.int64)
    for column in labels:
        node_of_row = pd.factorize(node_of_row * len(column) + pd.factorize(column)[0])[0]
    first_rows = pd.Series(node_of_row).drop_duplicates().index
    parts = zip(*(column.iloc[first_rows] for column in labels), strict=True)
    return node_of_row, [" ".join(filter(None, map(str, row))) for row in parts]


def _without_text(
    source: Source,
    fetched: Columns,
    value_columns: list[int],
    node_of_row: ndarray,
    names: list[str],
    kept: list[int],
) -> list[int]:
    """Of the `kept` nodes, those that are not all text. Text among a node's numbers is refused."""
    has_numbers = np.zeros((len(names), len(value_columns)), bool)
    rows, features = np.nonzero(~np.isnan(fetched.values))
    has_numbers[node_of_row[rows], features] = True

    word_rows = fetched.lines.searchsorted([word.line for word in fetched.words])
    wanted = set(kept)
    examples: dict[str, str] = {}
    left_out = set()
    for word, node in zip(fetched.words, node_of_row[word_rows].tolist(), strict=True):
        if node not in wanted:
            continue
        if has_numbers[node, value_columns.index(word.column)]:
            raise source.refusal(word, source.decimal(value_columns), node=names[node])
        if has_numbers[node].any():  # Only this feature is missing.
            examples.setdefault(f"{source.table.names[word.column]} of {names[node]}", word.cell)
        else:
            examples.setdefault(names[node], word.cell)
            left_out.add(node)
    if examples:
        columns.warn_of_text("series", examples.items())
    return [node for node in kept if node not in left_out]


def _spread(
    values: ndarray, cell_of_row: ndarray, lines: ndarray, steps: pd.Index, names: list[str]
) -> ndarray:
    """Each row's readings in its cell of [T * N, F]. Two for one cell have to be equal."""
    table = np.full((len(steps) * len(names), values.shape[1]), np.nan, values.dtype)
    for feature, readings in enumerate(values.T):
        is_there = ~np.isnan(readings)
        # This goes backwards, so that the first reading stays and the error names the second.
        table[cell_of_row[is_there][::-1], feature] = readings[is_there][::-1]
        conflicts = np.flatnonzero(is_there & (table[cell_of_row, feature] != readings))
        if len(conflicts):
            step, node = divmod(cell_of_row[conflicts[0]], len(names))
            raise ValueError(
                f"expected one reading for each time and node, got another for {names[node]!r} at "
                f"{times.spelled(steps[step])} in line {lines[conflicts[0]]}; node= and time= take "
                "further columns that tell such rows apart, and resample= takes their mean"
            )
    return table


def _means(values: ndarray, cell_of_row: ndarray, num_cells: int) -> ndarray:
    """The mean of the readings in each cell of [T * N, F]."""
    table = np.full((num_cells, values.shape[1]), np.nan, values.dtype)
    for feature, readings in enumerate(values.T):
        is_there = ~np.isnan(readings)
        means = pd.Series(readings[is_there], dtype=float).groupby(cell_of_row[is_there]).mean()
        table[means.index, feature] = means
    return table
