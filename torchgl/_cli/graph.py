"""`torchgl graph`."""

import argparse
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from torchgl import OPADMM, PredictiveGraph
from torchgl._cli import outputs, parser, reading, resuming, state_file
from torchgl._cli.resuming import Layer
from torchgl._core.caller import warn
from torchgl._core.graphs import Graph
from torchgl.data import Series

SNAPSHOTS, SHOWN = 200, 15
MAX_NODES = {"smooth": 10_000, "predictive": 15_000}  # for all pairs in float64: 0.9 and 3.6 GB
MAX_DENSE = 20_000  # nodes, whose adjacency matrix takes 1.6 GB
FILES = ("graph_edges.csv", "graph.pt", "graph.graphml", "adjacency.npy", "graph.png")


def run(args: argparse.Namespace) -> None:
    if args.graph != "predictive" and (args.horizon is not None or args.signed):
        raise ValueError("--horizon and --signed need --graph predictive")
    if args.wait is not None and not args.state:
        raise ValueError("--wait needs --state")
    paths = [args.out / name for name in FILES]
    outputs.protect(args.file, paths, "--out")
    outputs.protect(args.state, paths, "--out")
    outputs.protect(args.file, [args.state] if args.state else [], "--state")
    series = reading.first_share(reading.read(args), args.share)
    with state_file.locked(args.state):
        _learn(args, series, paths)


def _learn(args: argparse.Namespace, series: Series, paths: list[Path]) -> None:
    options = {
        name: getattr(args, name) for name in ("graph", "degree", "signed", "detrend", "period")
    }
    options["horizon"] = 1 if args.horizon is None else args.horizon
    settings = options | {"resample": args.resample}

    def make(n: int) -> Layer:
        return new_layer(n, args.forgetting, clip=not args.no_clip, **options)

    resumed, ledger, fresh, step, since = (
        bool(args.state and args.state.exists()),
        None,
        series,
        None,
        None,
    )
    if args.state:
        layer, ledger = resuming.resumed(args.state, series, settings, make)
        since, fresh = ledger.last, ledger.take(series, args.wait, bool(args.resample))
        step = ledger.interval
        if resumed:
            print(f"{len(fresh.values):,} steps are new since {args.state}.")
    else:
        layer = make(len(series.names))
    if args.period:
        fresh = reading.with_skipped_steps(fresh, step, since)
    args.out.mkdir(parents=True, exist_ok=True)
    settings["detrend"] = layer.detrend
    reading.note_outages(series)
    if not layer.detrend:
        reading.note_drift(series, resumed)
    if not args.period:
        reading.note_cycle(reading.cycle_of(series))

    directed, (table, tensors, graphml, matrix, picture) = args.graph == "predictive", paths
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
    if ledger is not None:
        state_file.save(args.state, layer, settings, ledger.saved())
    print(f"{len(edges):,} edges. The strongest:")
    show(edges, directed)
    print(f"Saved {', '.join(path.name for path in paths)} in {args.out.resolve()}")


def new_layer(
    n: int,
    forgetting: float,
    graph: str,
    degree: float,
    horizon: int = 1,
    signed: bool = False,
    detrend: int | None = None,
    period: int | None = None,
    clip: bool = True,
) -> Layer:
    common: dict[str, Any] = {"forgetting": forgetting, "robust": clip, "period": period}
    common["dtype"] = torch.float64
    if detrend is not None:
        common["detrend"] = detrend
    if graph == "smooth":
        candidates: Any = "auto" if n > MAX_NODES[graph] else None
        return OPADMM(
            n, avg_degree=min(degree, n - 1), standardize=True, candidates=candidates, **common
        )
    reading.check_nodes(n, MAX_NODES[graph], "learn a predictive graph")
    if degree < n and degree % 1:
        raise ValueError(f"expected a whole --degree for a predictive graph, got {degree}")
    return PredictiveGraph(
        n, horizon=horizon, max_degree=int(min(degree, 10**6)), signed=signed, **common
    )


def stream(series: Series, layer: Layer, always_show: bool = False) -> dict[int, Graph]:
    """The graph at evenly spaced steps, the last included. A large network has fewer."""
    graphs, done, count = {}, 0, max(min(SNAPSHOTS, 10**5 // layer.num_nodes), 1)
    layer._diagnosis.names = series.names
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
        parser.show(f"{weight:8.3f}  {a} {'->' if directed else '-'} {b}")
