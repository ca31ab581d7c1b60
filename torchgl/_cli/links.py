"""`torchgl links`, and the links that back the edges of `torchgl graph`."""

import argparse

import pandas as pd

from torchgl import find_links
from torchgl._analysis import links as limits
from torchgl._cli import outputs, parser, reading
from torchgl._core.caller import warn
from torchgl.data import Series

FILE, SHOWN = "links.csv", 30
QUICK_PRODUCTS, QUICK_CELLS = 2e11, 1e7  # what `graph` searches unasked: about ten seconds


def run(args: argparse.Namespace) -> None:
    outputs.protect(args.file, [args.out / FILE], "--out")
    series = reading.first_share(reading.read(args), args.share)
    reading.note_outages(series)
    table = search(series, args)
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


def search(series: Series, args: argparse.Namespace) -> pd.DataFrame:
    even = reading.with_skipped_steps(series) if args.period else series
    return find_links(even, max_lag=args.max_lag, period=args.period, level=args.level)


def if_quick(series: Series, args: argparse.Namespace) -> pd.DataFrame | None:
    """The links, or else None and a note that says why not."""
    n, cells = len(series.names), series.values.numel()
    columns = n * (args.max_lag + 2)
    if columns > limits.MAX_COLUMNS:
        warn(f"skipped the search for links, as {n:,} nodes are too many; --columns takes fewer")
    elif cells / n * columns**2 > QUICK_PRODUCTS or cells > QUICK_CELLS:
        warn("skipped the search for links, which would be slow here; torchgl links does it")
    else:
        try:
            return search(series, args)
        except ValueError as error:
            warn(f"skipped the search for links: {error}")
    return None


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
