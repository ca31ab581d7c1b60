"""`torchgl graph` and `torchgl compare`."""

import argparse
import sys
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from torchgl import OPADMM, PredictiveGraph, compare_graphs, synthetic
from torchgl._cli import outputs, parser, resuming
from torchgl._core.caller import warn
from torchgl._core.graphs import Graph
from torchgl.data import Series, read_series

Layer = OPADMM | PredictiveGraph
SNAPSHOTS, SHOWN = 200, 15
MAX_NODES = {"smooth": 10_000, "predictive": 15_000}  # for all pairs in float64: 0.9 and 3.6 GB
MAX_DENSE = 20_000  # nodes, whose adjacency matrix takes 1.6 GB
FILES = ("graph_edges.csv", "graph.pt", "graph.graphml", "adjacency.npy", "graph.png")


def graph(args: argparse.Namespace) -> None:
    directed = args.graph == "predictive"
    if not directed and (args.horizon is not None or args.signed):
        raise ValueError("--horizon and --signed need --graph predictive")
    table, tensors, graphml, matrix, picture = paths = [args.out / name for name in FILES]
    protect(args.file, paths, "--out")
    protect(args.state, paths, "--out")
    protect(args.file, [args.state] if args.state else [], "--state")
    series = read(args)
    settings = {"graph": args.graph, "degree": args.degree, "signed": args.signed}
    settings["horizon"] = 1 if args.horizon is None else args.horizon

    def make(n: int) -> Layer:
        return new_layer(n, args.forgetting, **settings)

    layer, fresh, seen = resuming.resumed(args.state, series, settings, make)
    for folder in (args.out, *([args.state.parent] if args.state else [])):
        folder.mkdir(parents=True, exist_ok=True)
    graphs, final = stream(fresh, layer), layer.graph()
    edges = strongest(final, fresh.names, directed, required=args.state is None)

    outputs.write_edges(edges, table)
    outputs.write_tensors(final, fresh.names, tensors)
    outputs.write_graphml(final, fresh.names, directed, graphml)
    if layer.num_nodes <= MAX_DENSE:
        outputs.write_matrix(final, layer.num_nodes, matrix)
    else:
        warn(f"left out {paths.pop(3).name}, which is too large for {layer.num_nodes:,} nodes")
    if not (find_spec("matplotlib") and find_spec("networkx")):
        warn(f'left out {paths.pop().name}; for it, pip install matplotlib "networkx[default]"')
    elif graphs:
        outputs.draw(fresh, graphs, picture)
    else:
        paths.pop()  # with no new rows, the last picture stands
    if args.state:
        resuming.save(args.state, layer, settings, seen)
    print(f"{len(edges):,} edges. The strongest:")
    show(edges, directed)
    print(f"Saved {', '.join(path.name for path in paths)} in {args.out.resolve()}")


def compare(args: argparse.Namespace) -> None:
    series = read(args)
    _check_nodes(len(series.names), min(MAX_NODES.values()), "compare graphs")
    table = compare_graphs(series.values, horizon=args.horizon)
    formats = {"error": "{:.4f}", "gain": "{:.1f}%", "uncertainty": "{:.1f}%", "degree": "{:.1f}"}
    text = table.to_string(formatters={k: f.format for k, f in formats.items()}, index_names=False)
    print(f"\n{text}\n")
    print(advice(table))


def advice(table: Any) -> str:
    """One sentence."""
    clear = table[table.tied & (table.gain > table.uncertainty)]
    if clear.empty:
        return "No graph is clearly better than none here, so try your model without one first."
    best = clear.index[0]
    others = [name for name in table.index[table.tied] if name not in (clear.index[0], "none")]
    how = f" (torchgl graph --graph {best})" * (best in ("smooth", "predictive"))
    tie = f", though it ties with {' and '.join(others)}" * bool(others)
    return f"Take the {best} graph{how}, which lowers the error by {clear.gain.iloc[0]:.1f}%{tie}."


def read(args: argparse.Namespace) -> Series:
    """The part of the series to use, having said what it is."""
    if args.file:
        series = read_series(args.file, **parser.reader_options(args), dtype=torch.float64)
    else:
        values, _ = synthetic.moving_sensors(
            30, 2000, change=1, generator=torch.Generator().manual_seed(0)
        )
        series = Series(values, [f"sensor {k}" for k in range(30)], None)
    (steps, n, *features), times = series.values.shape, series.times
    print(
        f"Read {steps:,} steps of {n:,} nodes"
        + "".join(f" with {count} readings each" for count in features)
        + (f", from {times[0]} to {times[-1]}" if times is not None and steps else "")
        + f", {series.values.isnan().sum() / max(series.values.numel(), 1):.1%} missing"
        + ("." if args.file else ", from a simulation, as no file was given.")
    )
    if n < 2:
        raise ValueError(
            "expected at least 2 nodes; for a table in long form, pass node= and value="
        )
    if (used := int(args.share * steps + 1e-9)) < steps:
        if not used:
            raise ValueError(f"expected --share to leave a step, got {args.share}")
        print(f"Using the first {used:,} steps.")
        series = replace(
            series, values=series.values[:used], times=times if times is None else times[:used]
        )
    return series


def new_layer(
    n: int, forgetting: float, graph: str, degree: float, horizon: int = 1, signed: bool = False
) -> Layer:
    common: dict[str, Any] = {"forgetting": forgetting, "robust": True, "dtype": torch.float64}
    if graph == "smooth":
        candidates: Any = "auto" if n > MAX_NODES[graph] else None
        return OPADMM(
            n, avg_degree=min(degree, n - 1), standardize=True, candidates=candidates, **common
        )
    _check_nodes(n, MAX_NODES[graph], "learn a predictive graph")
    if degree < n and degree % 1:
        raise ValueError(f"expected a whole --degree for a predictive graph, got {degree}")
    return PredictiveGraph(
        n, horizon=horizon, max_degree=int(min(degree, 10**6)), signed=signed, **common
    )


def stream(series: Series, layer: Layer, always_show: bool = False) -> dict[int, Graph]:
    """The graph at evenly spaced steps, the last included. A large network has fewer."""
    graphs, done, count = {}, 0, max(min(SNAPSHOTS, 10**5 // layer.num_nodes), 1)
    hidden = not (always_show or sys.stderr.isatty())
    with tqdm(total=len(series.values), unit="step", disable=hidden) as progress:
        for block in series.values.chunk(count) if len(series.values) else ():
            layer.update(block)
            done += len(block)
            graphs[done - 1] = layer.graph()
            progress.update(len(block))
    return graphs


def strongest(
    graph: Graph, names: list[str], directed: bool = False, required: bool = True
) -> outputs.Edges:
    """Each edge once, from the heaviest down."""
    edges = zip(*graph[0].tolist(), graph[1].tolist(), strict=True)
    named = [(names[i], names[j], w) for i, j, w in edges if directed or i < j]
    if required and not named:
        raise ValueError("expected two nodes that vary together over at least 7 steps, got none")
    return sorted(named, key=lambda edge: -abs(edge[2]))


def show(edges: outputs.Edges, directed: bool = False) -> None:
    for a, b, weight in edges[:SHOWN]:
        line = parser.printable(f"{weight:8.3f}  {a} {'->' if directed else '-'} {b}")
        print(line.encode(code := sys.stdout.encoding or "utf-8", "backslashreplace").decode(code))


def protect(given: Path | None, results: list[Path], flag: str) -> None:
    """Refuse to write a result over a file that was given."""
    if given is None:
        return
    for path in results:
        linked = path.exists() and given.exists() and path.samefile(given)
        if linked or path.resolve() == given.resolve():
            raise ValueError(f"a result would overwrite {given}; choose another {flag}")


def _check_nodes(n: int, most: int, task: str) -> None:
    if n > most:
        raise ValueError(
            f"expected at most {most:,} nodes to {task}, got {n:,}; keep fewer with columns=, "
            "or if rows are nodes, pass transpose=True"
        )
