"""Stream a file through the layer; print the strongest edges, and save them with a picture.

With no file, it takes the daily moves of the European Central Bank's exchange rates. The command
`torchgl graph` does more, and writes more forms of the graph.
"""

import argparse
import csv
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import currency_converter
import torch
from matplotlib.figure import Figure
from tqdm import tqdm

from torchgl import OPADMM, plot
from torchgl.data import Series, read_series

Graph = tuple[torch.Tensor, torch.Tensor]
SNAPSHOTS = 200
ALL_PAIRS = 10_000  # nodes, above which the layer finds its own candidates


def exchange_rates() -> Series:
    """Log returns against the euro, 2011 to 2025, of the currencies that were quoted throughout."""
    rates = read_series(currency_converter.CURRENCY_FILE, dtype=torch.float64)
    assert rates.times is not None
    days = (rates.times.year >= 2011) & (rates.times.year <= 2025)
    returns = rates.values[days].log().diff(dim=0)
    keep = (returns != 0).double().mean(0).gt(0.5) & returns.isfinite().all(0)  # not the pegged
    names = [name for name, kept in zip(rates.names, keep, strict=True) if kept]
    return Series(returns[:, keep].float(), names, rates.times[days][1:])


def stream(series: Series, degree: float, forgetting: float) -> dict[int, Graph]:
    """The graph at evenly spaced steps."""
    n = len(series.names)
    layer = OPADMM(
        n,
        avg_degree=min(degree, n - 1),
        forgetting=forgetting,
        standardize=True,
        robust=True,
        candidates="auto" if n > ALL_PAIRS else None,
        dtype=series.values.dtype,
    )
    graphs = {}
    with tqdm(total=len(series.values), unit="step") as progress:
        for block in series.values.chunk(max(min(SNAPSHOTS, 10**5 // n), 1)):
            layer.update(block)
            progress.update(len(block))
            graphs[progress.n - 1] = layer.graph()
    return graphs


def draw(series: Series, graphs: dict[int, Graph], path: Path) -> None:
    figure = Figure(figsize=(14, 6.5), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[5, 4])
    edge_index, edge_weight = graphs[max(graphs)]
    heaviest = edge_weight.argsort(descending=True)[:2000]  # more would take long to place
    names = list(map(printable, series.names))
    plot.graph(edge_index[:, heaviest], edge_weight[heaviest], names=names, ax=left)
    times = list(graphs) if series.times is None else series.times[list(graphs)]
    plot.history(graphs.values(), names=names, times=times, ax=right)
    figure.savefig(path, dpi=100)


def learn(file: Path | None, degree: float, forgetting: float, out: Path, **reading: Any) -> None:
    table = out / "graph_edges.csv"
    picture = out / "graph.png"
    if file and any(path.exists() and path.samefile(file) for path in (table, picture)):
        raise ValueError(f"a result would overwrite {file}; choose another --out")
    series = read_series(file, **reading, dtype=torch.float64) if file else exchange_rates()
    graphs = stream(series, degree, forgetting)

    edge_index, edge_weight = graphs[max(graphs)]
    directed = zip(*edge_index.tolist(), edge_weight.tolist(), strict=True)
    edges = [(series.names[i], series.names[j], weight) for i, j, weight in directed if i < j]
    edges.sort(key=lambda edge: -edge[2])
    if not edges:
        raise ValueError("expected two nodes that vary together over at least 7 steps, got none")

    out.mkdir(parents=True, exist_ok=True)
    with table.open("w", encoding="utf-8-sig", newline="") as text:
        rows = [(as_text(a), as_text(b), f"{weight:.6g}") for a, b, weight in edges]
        csv.writer(text).writerows([("source", "target", "weight"), *rows])
    draw(series, graphs, picture)
    print(
        f"{len(series.names)} nodes, {len(series.values)} steps, {len(edges)} edges. The strongest:"
    )
    for a, b, weight in edges[:15]:
        print(printable(f"{weight:8.3f}  {a} - {b}"))
    print(f"Saved {table} and {picture}")


def as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def printable(text: str) -> str:
    """Without the control characters that could drive a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def literal(word: str) -> bool | int | str:
    if re.fullmatch("0|[1-9][0-9]*", word):
        return int(word)
    return {"True": True, "False": False}.get(word, word)


def parse(argv: list[str] | None) -> dict[str, Any]:
    parser = argparse.ArgumentParser(description=__doc__)
    option = parser.add_argument
    option("file", nargs="?", type=Path, help="a table of readings; see docs/files.md")
    option("--degree", type=float, default=4, help="edges a node (default: 4)")
    option("--forgetting", type=float, default=2e-3, help="0 remembers all (default: 0.002)")
    option("--out", type=Path, default=".", help="the folder for graph_edges.csv and graph.png")
    option = parser.add_argument_group("the options of read_series").add_argument
    option("--missing", action="append", default=[], help="such as -200, or SWELL=99 for one node")
    for flag in ("--columns", "--exclude", "--time"):
        option(flag, nargs="+", action="extend", type=literal)
    for flag in ("--node", "--value"):
        option(flag, action="append", type=literal)
    for flag in ("--key", "--header", "--dayfirst"):
        option(flag, type=literal)
    for flag in ("--resample", "--decimal", "--encoding"):
        option(flag)
    option("--transpose", nargs="?", const=True, type=literal)
    option("--sep", type=lambda word: word.replace("\\t", "\t"))
    option("--max-bytes", type=float)

    given = {
        key: value for key, value in vars(parser.parse_args(argv)).items() if value is not None
    }
    for key in {"time", "value"} & given.keys():
        given[key] = given[key] if given[key][1:] else given[key][0]
    missing: dict[str, list[str]] = {}
    for word in given["missing"]:
        node, marker = word.rsplit("=", 1) if re.search("[^<>]=.", word) else ("*", word)
        missing.setdefault(node, []).append(marker)
    return {"file": None} | given | {"missing": missing}


def main(argv: list[str] | None = None) -> None:
    def note(message: object, *_: object) -> None:
        print(printable(f"Note: {message}"), file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = note  # type: ignore[assignment]
        try:
            learn(**parse(argv))
        except (OSError, TypeError, ValueError, ImportError) as error:
            print(printable(f"error: {error}"), file=sys.stderr)
            sys.exit(1)


if __name__ == "__main__":
    main()
