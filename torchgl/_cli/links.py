"""`torchgl links`, and the links that back the edges of `torchgl graph`."""

import argparse

import pandas as pd

from torchgl import find_links
from torchgl._analysis import links as limits
from torchgl._cli import outputs, parser, reading, timeline
from torchgl.data import Series

FILE, SHOWN = "links.csv", 30
QUICK_PRODUCTS, QUICK_CELLS = 2e11, 1e7  # what `graph` searches unasked: about ten seconds
ONLY_A_PART = (
    "The search for links is skipped, as this file has only a part of what --state has seen."
)


def run(args: argparse.Namespace) -> None:
    outputs.protect(args.file, [args.out / FILE], "--out")
    series = reading.first_share(reading.read(args), args.share)
    reading.note_outages(series)
    even = reading.with_skipped_steps(series) if args.period else series
    table = find_links(even, max_lag=args.max_lag, period=args.period, level=args.level)
    args.out.mkdir(parents=True, exist_ok=True)
    outputs.write_links(table, args.out / FILE)
    if table.empty:
        print(nothing(args.max_lag))
    else:
        print(
            f"{len(table):,} links beat chance at a false discovery rate of {args.level:g}. The "
            "surest:"
        )
        print(" lag   effect   p_value")
    for source, target, lag, effect, p in table[:SHOWN].itertuples(index=False):
        parser.show(f"{lag:4} {effect:8.3f} {p:9.2g}  {source} {'->' if lag else '-'} {target}")
    if not args.period and (length := reading.cycle_of(series)):
        print(distrust(length))
    print(f"Saved {FILE} in {args.out.resolve()}")


def if_quick(series: Series, args: argparse.Namespace) -> tuple[pd.DataFrame | None, str]:
    """The links, or else None and a sentence that says why not."""
    n, cells = len(series.names), series.values.numel()
    columns, skipped = n * (args.max_lag + 2), "The search for links is skipped"
    if columns > limits.MAX_COLUMNS:
        return None, f"{skipped}, as {n:,} nodes are too many for it; --columns takes fewer."
    if cells / n * columns**2 > QUICK_PRODUCTS or cells > QUICK_CELLS:
        return None, f"{skipped}, as it would be slow here; torchgl links does it."
    try:
        even = timeline.evenly(series) if args.period else series
        return find_links(even, max_lag=args.max_lag, period=args.period), ""
    except ValueError as error:
        return None, f"{skipped}: {parser.in_flags(error)}."


def verdict(links: int, backed: int, edges: int, max_lag: int, cycle: int | None) -> str:
    """What the links say of a graph."""
    if not links:
        return f"{nothing(max_lag)} The edges of this graph may all be chance."
    text = f"A link that beats chance backs {backed:,} of the {edges:,} edges."
    return f"{text} {distrust(cycle)}" if cycle else text


def nothing(max_lag: int) -> str:
    return (
        f"No link between two nodes beats chance, looking back up to {max_lag} steps; "
        f"--max-lag {min(4 * max_lag, limits.MAX_LAG)} looks further."
    )


def distrust(length: int) -> str:
    return (
        f"These links are not to be trusted: the series repeat every {length} steps, which makes "
        f"unrelated nodes look linked. Run again with --period {length}."
    )
