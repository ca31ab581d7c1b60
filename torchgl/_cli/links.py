"""`torchgl links`, and the links that back the edges of `torchgl graph`."""

import argparse

import pandas as pd

from torchgl import find_links
from torchgl._analysis.links import find as limits
from torchgl._cli import messages, outputs, reading, symptom_notes, symptoms, timeline
from torchgl.data import Series

FILE = "links.csv"
PRINTED_LINKS = 30
MANY_PER_NODE = 3  # links, beyond which only the strongest are printed
COMMON_SHARE = 0.25  # of the variance, from which a common cause is named
# These limit the search that `graph` makes unasked to about ten seconds.
QUICK_PRODUCTS = 2e11
QUICK_CELLS = 1e7
ONLY_A_PART = (
    "The search for links is skipped, as this file has only a part of what --state has seen."
)


def run(args: argparse.Namespace) -> None:
    outputs.protect(args.file, [args.out / FILE], "--out")
    series = reading.first_share(reading.read(args), args.share)
    symptom_notes.note_outages(series)
    period = symptom_notes.cycle_of(series) if args.period is None else args.period
    if args.period:
        series = reading.with_skipped_steps(series)
    elif period:
        series = timeline.evenly_if_possible(series)
        print(f"{_cycle_removed(period)} --period 0 leaves it in.")
    table = find_links(series, max_lag=args.max_lag, period=period, level=args.level)
    args.out.mkdir(parents=True, exist_ok=True)
    outputs.write_links(table, args.out / FILE)
    if table.empty:
        print(_no_links(args.max_lag))
    else:
        _print_links(table, series, args.level)
    print(f"Saved {FILE} in {args.out.resolve()}")


def _print_links(table: pd.DataFrame, series: Series, level: float) -> None:
    count = f"{len(table):,} links beat chance at a false discovery rate of {level:g}."
    if len(table) > MANY_PER_NODE * len(series.names):
        print(f"{count} With enough steps, the faintest ones do.{_common_cause(table, series)}")
        table = _strongest_of_each_node(table)
        print(f"{len(table):,} of them explain most, as each is the strongest link of a node:")
    else:
        print(f"{count} The surest:")
    print(" lag   effect   p_value")
    for source, target, lag, effect, p in table[:PRINTED_LINKS].itertuples(index=False):
        arrow = "->" if lag else "-"
        messages.print_line(f"{lag:4} {effect:8.3f} {p:9.2g}  {source} {arrow} {target}")


def _strongest_of_each_node(table: pd.DataFrame) -> pd.DataFrame:
    """The rows in which a node first appears, as the table has the surest first."""
    ends = pd.Series(table[["source", "target"]].to_numpy().ravel())
    is_first_appearance = ~ends.duplicated().to_numpy()
    return table[is_first_appearance.reshape(-1, 2).any(1)]


def _common_cause(table: pd.DataFrame, series: Series) -> str:
    """A further sentence, if there are many links and much of the movement is that of all nodes."""
    if len(table) <= MANY_PER_NODE * len(series.names):
        return ""
    share = symptoms.common_share(series.values.numpy())
    if share < COMMON_SHARE:
        return ""
    return (
        f" A common cause is likely, such as the weather or the market: one movement makes up "
        f"{share:.0%} of the nodes' changes, and links even those that do not act on each other."
    )


def find_if_quick(
    series: Series, args: argparse.Namespace, cycle: int | None
) -> tuple[pd.DataFrame | None, str]:
    """The links, or else None and a sentence that says why not. `cycle` is one that was found."""
    n = len(series.names)
    cells = series.values.numel()
    columns = n * (args.max_lag + 2)
    skipped = "The search for links is skipped"
    if columns > limits.MAX_COLUMNS:
        return None, f"{skipped}, as {n:,} nodes are too many for it; --columns takes fewer."
    products = cells / n * columns**2
    if products > QUICK_PRODUCTS or cells > QUICK_CELLS:
        return None, f"{skipped}, as it would be slow here; torchgl links does it."
    try:
        if args.period:
            series = timeline.evenly(series)
        elif cycle:
            series = timeline.evenly_if_possible(series)
        return find_links(series, max_lag=args.max_lag, period=args.period or cycle), ""
    except ValueError as error:
        return None, f"{skipped}: {messages.in_flags(error)}."


def verdict(
    table: pd.DataFrame, series: Series, backed: int, edges: int, max_lag: int, cycle: int | None
) -> str:
    """What the links say of a graph."""
    if table.empty:
        text = f"{_no_links(max_lag)} The edges of this graph may all be chance."
    else:
        text = f"A link that beats chance backs {backed:,} of the {edges:,} edges."
        text += _common_cause(table, series)
    if cycle:
        text += f" {_cycle_removed(cycle)}"
    return text


def _no_links(max_lag: int) -> str:
    return (
        f"No link between two nodes beats chance, looking back up to {max_lag} steps; "
        f"--max-lag {min(4 * max_lag, limits.MAX_LAG)} looks further."
    )


def _cycle_removed(length: int) -> str:
    return f"The series repeat every {length} steps, so the search for links takes that cycle away."
