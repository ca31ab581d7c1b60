"""Stream a file through the layer; print the strongest edges, and save them with a picture.

With no file, it takes the daily moves of the European Central Bank's exchange rates. The command
`torchgl graph` shares this code, and writes more forms of the graph.
"""

import argparse
from pathlib import Path

import currency_converter
import torch

from torchgl._cli import graph, outputs, pictures, run
from torchgl._cli.parser import add_reader_flags, reader_options
from torchgl.data import Series, read_series


def exchange_rates() -> Series:
    """Log returns against the euro, 2011 to 2025, of the currencies that were quoted throughout."""
    rates = read_series(currency_converter.CURRENCY_FILE, dtype=torch.float64)
    assert rates.times is not None
    days = (rates.times.year >= 2011) & (rates.times.year <= 2025)
    returns = rates.values[days].log().diff(dim=0)
    keep = (returns != 0).double().mean(0).gt(0.5) & returns.isfinite().all(0)  # not the pegged
    names = [name for name, kept in zip(rates.names, keep, strict=True) if kept]
    return Series(returns[:, keep].float(), names, rates.times[days][1:])


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    option = parser.add_argument
    option("file", nargs="?", type=Path, help="a table of readings; see docs/files.md")
    option("--degree", type=float, default=4, help="edges a node (default: 4)")
    option("--forgetting", type=float, default=2e-3, help="0 remembers all (default: 0.002)")
    option("--out", type=Path, default=".", help="the folder for graph_edges.csv and graph.png")
    add_reader_flags(parser, long_form_lists=False)
    return parser


def learn(args: argparse.Namespace) -> None:
    table, picture = args.out / "graph_edges.csv", args.out / "graph.png"
    outputs.protect(args.file, [table, picture], "--out")
    series = (
        read_series(args.file, **reader_options(args), dtype=torch.float64)
        if args.file
        else exchange_rates()
    )
    layer = graph.new_layer(len(series.names), args.forgetting, "smooth", args.degree)
    args.out.mkdir(parents=True, exist_ok=True)
    graphs = graph.stream(series, layer.to(series.values.dtype), always_show=True)
    edges = graph.strongest(layer.graph(), series.names)
    outputs.write_edges(edges, table)
    pictures.draw(series, graphs, picture)

    print(
        f"{len(series.names)} nodes, {len(series.values)} steps, {len(edges)} edges. The strongest:"
    )
    graph.show(edges)
    print(f"Saved {table} and {picture}")


def main(argv: list[str] | None = None) -> None:
    args = make_parser().parse_args(argv)
    run(lambda: learn(args))


if __name__ == "__main__":
    main()
