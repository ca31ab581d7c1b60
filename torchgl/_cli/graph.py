"""`torchgl graph`."""

import argparse
import math
import sys
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from torchgl import OPADMM, PredictiveGraph
from torchgl._analysis import edge_links
from torchgl._cli import links, notes, outputs, parser, positions, reading, resuming, state_file
from torchgl._cli.resuming import Layer
from torchgl._core.graphs import Graph
from torchgl._core.warning import warn
from torchgl._plot import changes
from torchgl._plot.edges import EdgeHistory
from torchgl._plot.outages import Outages
from torchgl.data import Series

SNAPSHOTS = 200
SHOWN = 15
MAX_NODES = {"smooth": 10_000, "predictive": 15_000}  # for all pairs in float64: 0.9 and 3.6 GB
MAX_DENSE = 20_000  # nodes, whose adjacency matrix takes 1.6 GB
FILES = ("graph_edges.csv", "graph.pt", "graph.graphml", "adjacency.npy", "graph.png")
LIBRARIES = {
    "graph.png": ["matplotlib", "networkx"],
    "graph.html": ["bokeh", "matplotlib", "networkx"],
}


def run(args: argparse.Namespace) -> None:
    if args.graph != "predictive" and (args.horizon is not None or args.signed):
        raise ValueError("--horizon and --signed need --graph predictive")
    if args.wait is not None and not args.state:
        raise ValueError("--wait needs --state")
    for given in (args.file, args.state, args.positions):
        outputs.protect(given, [args.out / name for name in FILES], "--out")
    outputs.protect(args.file, [args.state] if args.state else [], "--state")
    if args.state and args.time is None and state_file.counts_rows(args.state):
        args.time = [False]  # even if this release finds a time where an earlier one found none
    whole = reading.read(args)
    with state_file.locked(args.state):
        job = Job(args, reading.first_share(whole, args.share))
        job.learn()
        saved = job.write(reading.summary(whole, simulated=not args.file))
        job.save_state()
    job.report(saved)


class Job:
    """One run. `series` is what the file has, and `fresh` what the layer has not had before."""

    def __init__(self, args: argparse.Namespace, series: Series) -> None:
        self.args = args
        self.series = series
        self.fresh = series
        self.ledger = None
        self.resumed = bool(args.state and args.state.exists())
        options = {
            name: getattr(args, name) for name in ("graph", "degree", "signed", "detrend", "period")
        }
        options["horizon"] = 1 if args.horizon is None else args.horizon
        self.directed = args.graph == "predictive"
        self.leads = self.directed and options["horizon"] > 0
        self.settings = options | {"resample": args.resample}
        step = None
        since = None

        def make(n: int) -> Layer:
            return new_layer(n, args.forgetting, clip=not args.no_clip, **options)

        if args.state:
            self.layer, self.ledger = resuming.resumed(
                args.state, series, args.file, self.settings, make
            )
            self.series = series = resuming.match_features(series, self.ledger, args.state)
            since = self.ledger.last
            self.fresh = self.ledger.take(series, args.wait, resampled=bool(args.resample))
            step = self.ledger.interval
        else:
            self.layer = make(len(series.names))
        if self.resumed:
            print(f"{len(self.fresh.values):,} steps are new since {args.state}.")
        if args.period:
            self.fresh = reading.with_skipped_steps(self.fresh, step, since)
        self.places = positions.read(args.positions, self.fresh.names) if args.positions else None
        args.out.mkdir(parents=True, exist_ok=True)

    def learn(self) -> None:
        args, series = self.args, self.series
        reading.note_outages(series)
        if not self.layer.detrend:
            reading.note_drift(series, self.resumed)
        self.cycle = None if args.period else reading.cycle_of(series)
        reading.note_cycle(self.cycle)
        self.graphs = stream(self.fresh, self.layer)
        self.graph = self.layer.graph()
        self.edges = strongest(self.graph, self.fresh.names, self.directed, required=not args.state)

        self.changes = self._changes()

        if self.ledger is not None and self.resumed and not self.ledger.starts_in(series):
            self.links = None
            self.verdict = links.ONLY_A_PART
        else:
            self.links, self.verdict = links.if_quick(series, args, self.cycle)
        self.backing = {} if self.links is None else edge_links.by_pair(self.links, self.leads)
        if self.links is not None:
            backed = sum(edge[:2] in self.backing for edge in self.edges)
            self.verdict = links.verdict(
                self.links, series, backed, len(self.edges), args.max_lag, self.cycle
            )

    def _changes(self) -> changes.Findings:
        steps = len(self.fresh.values)
        forgetting = self.args.forgetting
        memory = len(self.graphs) / (steps * forgetting) if steps and forgetting else math.inf
        edges = EdgeHistory.of(self.graphs.values(), self.fresh.names)
        outages = Outages(self.fresh.values.numpy(), np.array(list(self.graphs)))
        return changes.find(edges, memory, outages)

    def write(self, summary: str) -> list[str]:
        """Write each result that can be, and return their names."""
        names = self.fresh.names
        n = self.layer.num_nodes
        graph = self.graph
        writers: dict[str, Callable[[Path], None]] = {
            "graph_edges.csv": partial(outputs.write_edges, self.edges),
            "graph.pt": partial(outputs.write_tensors, graph, names),
            "graph.graphml": partial(outputs.write_graphml, graph, names, self.directed),
            "adjacency.npy": partial(outputs.write_matrix, graph, n),
        }
        if self.links is not None:
            writers[links.FILE] = partial(outputs.write_links, self.links)
        if self.graphs:  # with no new rows, the last pictures stand
            writers |= {"graph.png": self._draw, "graph.html": partial(self._write_page, summary)}
        saved = []
        for name, write in writers.items():
            if reason := self._obstacle(name):
                warn(f"left out {name}{reason}")
                continue
            try:
                write(self.args.out / name)
                saved.append(name)
            except Exception as error:  # a plotting library that is old or broken may raise any
                if name not in LIBRARIES:
                    raise
                warn(
                    f"left out {name}, as drawing it failed with {error!r}; this may mend it: "
                    f"pip install --upgrade {_packages(name)}"
                )
        if self.graphs:
            for name in (*FILES, "graph.html", links.FILE):
                if name not in saved:
                    given = [self.args.file, self.args.state, self.args.positions]
                    outputs.set_aside(self.args.out / name, given)
        return saved

    def save_state(self) -> None:
        if self.ledger is not None:
            settings = self.settings | {"detrend": self.layer.detrend}
            state_file.save(self.args.state, self.layer, settings, self.ledger.saved())

    def report(self, saved: list[str]) -> None:
        print(self.verdict)
        times = reading.times_at(self.fresh, list(self.graphs))
        if sentence := self.changes.in_words(self.fresh.names, times):
            parser.show(sentence)
        n = len({name for edge in self.edges for name in edge[:2]})
        if n >= 4 and len({frozenset(edge[:2]) for edge in self.edges}) == n * (n - 1) // 2:
            print(
                f"Every pair of the {n} nodes is an edge, as --degree {self.args.degree:g} allows "
                f"that; --degree {2 if n > 4 else 1} keeps only the closest."
            )
        print(f"{len(self.edges):,} edges. The strongest:")
        show(self.edges, self.directed, self.backing)
        if any(edge[:2] in self.backing for edge in self.edges[:SHOWN]):
            print("* marks an edge that a link backs.")
        print(f"Saved {', '.join(saved)} in {self.args.out.resolve()}")

    def _obstacle(self, name: str) -> str | None:
        args = self.args
        n = self.layer.num_nodes
        if any(
            outputs.is_same(given, args.out / name)
            for given in (args.file, args.state, args.positions)
        ):
            return ", as that is a file that was given; choose another --out"
        if name == "adjacency.npy" and n > MAX_DENSE:
            return f", which is too large for {n:,} nodes"
        if not all(map(find_spec, LIBRARIES.get(name, []))):
            return f"; for it, pip install {_packages(name)}"
        return None

    def _draw(self, path: Path) -> None:
        from torchgl._cli import pictures

        pictures.draw(self.fresh, self.graphs, path, self.places, self.resumed)

    def _write_page(self, summary: str, path: Path) -> None:
        from torchgl._cli import pictures

        source = self.args.file.name if self.args.file else "a simulation"
        title = f"The {self.args.graph} graph of {source}"
        words = title, [f"{summary} {self.verdict}"], notes.said
        pictures.write_page(
            self.fresh, self.graphs, path, self.places, self.links, self.leads, self.changes, *words
        )


def _packages(picture: str) -> str:
    return " ".join(LIBRARIES[picture]).replace("networkx", '"networkx[default]"')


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
    graphs = {}
    done = 0
    count = max(min(SNAPSHOTS, 10**5 // layer.num_nodes), 1)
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
) -> outputs.NamedEdges:
    """Each edge once, from the heaviest down."""
    edges = zip(*graph[0].tolist(), graph[1].tolist(), strict=True)
    named = [(names[i], names[j], w) for i, j, w in edges if directed or i < j]
    if required and not named:
        raise ValueError("expected two nodes that vary together over at least 7 steps, got none")
    return sorted(named, key=lambda edge: -abs(edge[2]))


def show(
    edges: outputs.NamedEdges,
    directed: bool = False,
    backed: dict[Any, edge_links.EdgeLink] | None = None,
) -> None:
    for a, b, weight in edges[:SHOWN]:
        line = f"{weight:8.3f}  {a} {'->' if directed else '-'} {b}"
        if link := (backed or {}).get((a, b)):
            leader = f", {b if link.reverse else a} leads" if link.lag and not directed else ""
            line += f"  * lag {link.lag}{leader}"
        parser.show(line)
