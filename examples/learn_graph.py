"""Stream a file through the layer; print the strongest edges, and save them with a picture.

With no file, it takes the daily moves of the European Central Bank's exchange rates.
"""

import argparse
import csv
import sys
import warnings
from pathlib import Path

import currency_converter
import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from torchgl import OPADMM, plot
from torchgl.data import Series, read_series

Graph = tuple[Tensor, Tensor]
SNAPSHOTS = 200


def exchange_rates() -> Series:
    """Log returns against the euro, 2011 to 2025, of the currencies that were quoted throughout."""
    rates = read_series(currency_converter.CURRENCY_FILE, dtype=torch.float64)
    assert rates.times is not None
    days = (rates.times.year >= 2011) & (rates.times.year <= 2025)
    returns = rates.values[days].log().diff(dim=0)
    keep = (returns != 0).double().mean(0).gt(0.5) & returns.isfinite().all(0)  # not the pegged
    names = [name for name, kept in zip(rates.names, keep, strict=True) if kept]
    return Series(returns[:, keep].float(), names, rates.times[days][1:])


def stream(series: Series, layer: OPADMM) -> dict[int, Graph]:
    """The graph at evenly spaced steps, the last included."""
    graphs, done = {}, 0
    with tqdm(total=len(series.values), unit="step") as progress:
        for block in series.values.chunk(SNAPSHOTS):
            layer.update(block)
            done += len(block)
            graphs[done - 1] = layer.graph()
            progress.update(len(block))
    return graphs


def strongest(graph: Graph, names: list[str]) -> list[tuple[str, str, float]]:
    """Each edge once, from the heaviest down."""
    edges = zip(*graph[0].tolist(), graph[1].tolist(), strict=True)
    return sorted(((names[i], names[j], w) for i, j, w in edges if i < j), key=lambda e: -e[2])


def as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name


def draw(series: Series, graphs: dict[int, Graph], path: Path) -> None:
    figure = Figure(figsize=(13, 6), layout="constrained")
    left, right = figure.subplots(1, 2)
    names = series.names if len(series.names) <= 60 else None  # more would hide the graph
    plot.graph(*graphs[max(graphs)], names=names, ax=left).set_title("The graph at the last step")
    times = list(graphs) if series.times is None else series.times[list(graphs)]
    plot.history(graphs.values(), names=series.names, times=times, ax=right)
    right.set_title("The strongest edges over time")
    figure.savefig(path, dpi=100)


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    option = parser.add_argument
    option("file", nargs="?", type=Path, help="a CSV file; see docs/files.md")
    option("--degree", type=float, default=4, help="edges a node (default: 4)")
    option("--forgetting", type=float, default=2e-3, help="0 remembers all (default: 0.002)")
    option("--out", type=Path, default=".", help="the folder for graph_edges.csv and graph.png")
    option = parser.add_argument_group(
        "for a file that is ambiguous, as in read_series"
    ).add_argument
    option("--missing", action="append", default=[], help="a further marker, such as -200")
    option("--time", nargs="+", help="columns by name or position, or False")
    option("--header", help="True, False or a line")
    option("--dayfirst", choices=["True", "False"])
    for name in ["node", "value", "sep", "decimal", "encoding"]:
        option(f"--{name}")
    return parser


def read(args: argparse.Namespace) -> Series:
    def literal(word: str | None) -> bool | int | str | None:
        return (
            int(word)
            if word and word.isdigit()
            else {"True": True, "False": False}.get(word or "", word)
        )

    options = {name: getattr(args, name) for name in ["missing", "sep", "decimal", "encoding"]}
    options |= {
        name: literal(getattr(args, name)) for name in ["header", "dayfirst", "node", "value"]
    }
    options["time"] = args.time and args.time != ["False"] and [literal(c) for c in args.time]
    with warnings.catch_warnings(record=True, action="always") as notes:
        series = read_series(args.file, **options, dtype=torch.float64)
    for note in notes:
        print(f"Note: {note.message}", file=sys.stderr)
    return series


def main(argv: list[str] | None = None) -> None:
    parser = make_parser()
    args = parser.parse_args(argv)
    table, picture = args.out / "graph_edges.csv", args.out / "graph.png"
    try:
        series = read(args) if args.file else exchange_rates()
        if args.file and table.exists() and table.samefile(args.file):
            raise ValueError(f"the edges would overwrite {args.file}; choose another --out")
        n = len(series.names)
        degree = min(args.degree, n - 1)
        layer = OPADMM(
            n, avg_degree=degree, forgetting=args.forgetting, standardize=True, robust=True
        )
        args.out.mkdir(parents=True, exist_ok=True)
        graphs = stream(series, layer.to(series.values.dtype))
        if not (edges := strongest(layer.graph(), series.names)):
            raise ValueError(
                "expected two nodes that vary together over at least 7 steps, got none"
            )
        with table.open("w", encoding="utf-8-sig", newline="") as file:
            rows = [(as_text(a), as_text(b), f"{weight:.6g}") for a, b, weight in edges]
            csv.writer(file).writerows([("source", "target", "weight"), *rows])
        draw(series, graphs, picture)
    except (OSError, TypeError, ValueError) as error:
        parser.exit(1, f"error: {error}\n")

    print(f"{n} nodes, {len(series.values)} steps, {len(edges)} edges. The strongest:")
    for a, b, weight in edges[:15]:
        print(f"{weight:8.3f}  {a} - {b}")
    print(f"Saved {table} and {picture}")


if __name__ == "__main__":
    main()
