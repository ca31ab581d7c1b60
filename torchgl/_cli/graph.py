"""`torchgl graph`."""

import argparse
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from torchgl._analysis.links import edge_links
from torchgl._cli import (
    learning,
    links,
    new_rows,
    notes,
    outputs,
    positions,
    reading,
    resuming,
    state_file,
    symptom_notes,
)
from torchgl._cli.ledger import Ledger
from torchgl._cli.messages import print_line
from torchgl._core.checks.warning import warn
from torchgl._core.graphs import Graph
from torchgl.data import Series

PRINTED_EDGES = 15
MAX_DENSE = 20_000  # nodes, whose adjacency matrix takes 1.6 GB
# If one of these files is an input, the run is refused. The other results are only left out.
MAIN_FILES = ("graph_edges.csv", "graph.pt", "graph.graphml", "adjacency.npy", "graph.png")
ALL_FILES = (*MAIN_FILES, "graph.html", links.FILE)
LIBRARIES = {
    "graph.png": ["matplotlib", "networkx"],
    "graph.html": ["bokeh", "matplotlib", "networkx"],
}


def run(args: argparse.Namespace) -> None:
    _check_flags(args)
    if args.state and args.time is None and state_file.counts_rows(args.state):
        args.time = [False]  # This release may find a time where an earlier one found none.
    whole = reading.read(args)
    with state_file.locked(args.state):
        job = Job(args, reading.first_share(whole, args.share))
        job.learn()
        job.search_links()
        saved = job.write(reading.summary(whole, simulated=not args.file))
        job.save_state()
    job.report(saved)


def _check_flags(args: argparse.Namespace) -> None:
    has_predictive_flags = args.horizon is not None or args.signed
    if has_predictive_flags and args.graph != "predictive":
        raise ValueError("--horizon and --signed need --graph predictive")
    if args.wait is not None and not args.state:
        raise ValueError("--wait needs --state")
    for given in (args.file, args.state, args.positions):
        outputs.protect(given, [args.out / name for name in MAIN_FILES], "--out")
    if args.state:
        outputs.protect(args.file, [args.state], "--state")


class Job:
    """One run. `series` is what the file has, and `fresh` what the layer has not had before."""

    def __init__(self, args: argparse.Namespace, series: Series) -> None:
        self.args = args
        self.series = series
        self.fresh = series
        self.given_files = [args.file, args.state, args.positions]
        self.is_resumed = bool(args.state and args.state.exists())
        options = {
            name: getattr(args, name) for name in ("graph", "degree", "signed", "detrend", "period")
        }
        options["horizon"] = 1 if args.horizon is None else args.horizon
        self.settings = options | {"resample": args.resample}
        self.directed = args.graph == "predictive"
        self.edges_lead = self.directed and options["horizon"] > 0

        def make_layer(n: int) -> learning.Layer:
            return learning.new_layer(n, args.forgetting, clip=not args.no_clip, **options)

        self.ledger: Ledger | None = None
        if args.state:
            self._resume(make_layer)
        else:
            self.layer = make_layer(len(series.names))
            if args.period:
                self.fresh = reading.with_skipped_steps(series)
        self.places = positions.read(args.positions, self.fresh.names) if args.positions else None
        args.out.mkdir(parents=True, exist_ok=True)

    def _resume(self, make_layer: Callable[[int], learning.Layer]) -> None:
        args = self.args
        self.layer, ledger = resuming.resume(
            args.state, self.series, args.file, self.settings, make_layer
        )
        self.ledger = ledger
        self.series = resuming.match_features(self.series, ledger, args.state)
        since = ledger.latest_time
        self.fresh = new_rows.take(ledger, self.series, args.wait, resampled=bool(args.resample))
        if self.is_resumed:
            print(f"{len(self.fresh.values):,} steps are new since {args.state}.")
        if args.period:
            self.fresh = reading.with_skipped_steps(self.fresh, ledger.interval, since)

    def learn(self) -> None:
        args = self.args
        symptom_notes.note_outages(self.series)
        if not self.layer.detrend:
            symptom_notes.note_drift(self.series, self.is_resumed)
        self.cycle = None if args.period else symptom_notes.cycle_of(self.series)
        symptom_notes.note_cycle(self.cycle)

        self.graphs = learning.stream(self.fresh, self.layer)
        self.graph = self.layer.graph()
        self.edges = _named_edges(self.graph, self.fresh.names, self.directed)
        if not self.edges and not args.state:
            raise ValueError(
                "expected two nodes that vary together over at least 7 steps, got none"
            )
        self.findings = learning.find_changes(self.fresh, self.graphs, args.forgetting)

    def search_links(self) -> None:
        """Find the link behind each edge, and a verdict: what they say, or why there are none."""
        self.links: pd.DataFrame | None = None
        self.link_of_edge = {}
        if self._has_only_a_part():
            self.verdict = links.ONLY_A_PART
            return
        self.links, self.verdict = links.find_if_quick(self.series, self.args, self.cycle)
        if self.links is None:
            return
        self.link_of_edge = edge_links.by_pair(self.links, self.edges_lead)
        backed = sum((a, b) in self.link_of_edge for a, b, _ in self.edges)
        self.verdict = links.verdict(
            self.links, self.series, backed, len(self.edges), self.args.max_lag, self.cycle
        )

    def _has_only_a_part(self) -> bool:
        """Whether the state has taken steps from before this file."""
        if self.ledger is None or not self.is_resumed:
            return False
        return not self.ledger.starts_in(self.series)

    def write(self, summary: str) -> list[str]:
        """Write each result that can be, and return their names."""
        names = self.fresh.names
        writers: dict[str, Callable[[Path], None]] = {
            "graph_edges.csv": partial(outputs.write_edges, self.edges),
            "graph.pt": partial(outputs.write_tensors, self.graph, names),
            "graph.graphml": partial(outputs.write_graphml, self.graph, names, self.directed),
            "adjacency.npy": partial(outputs.write_matrix, self.graph, self.layer.num_nodes),
        }
        if self.links is not None:
            writers[links.FILE] = partial(outputs.write_links, self.links)
        has_new_graph = bool(self.graphs)  # With no new rows, the last run's results stand.
        if has_new_graph:
            writers["graph.png"] = self._draw
            writers["graph.html"] = partial(self._write_page, summary)

        saved = []
        for name, writer in writers.items():
            if self._try_to_write(name, writer):
                saved.append(name)
        for name in ALL_FILES:
            if has_new_graph and name not in saved:
                outputs.set_aside(self.args.out / name, self.given_files)
        return saved

    def _try_to_write(self, name: str, writer: Callable[[Path], None]) -> bool:
        obstacle = self._obstacle(name)
        if obstacle:
            warn(f"left out {name}{obstacle}")
            return False
        try:
            writer(self.args.out / name)
        except Exception as error:  # A plotting library that is old or broken may raise any.
            if name not in LIBRARIES:
                raise
            warn(
                f"left out {name}, as drawing it failed with {error!r}; this may mend it: "
                f"pip install --upgrade {_packages(name)}"
            )
            return False
        return True

    def _obstacle(self, name: str) -> str | None:
        """Why a result cannot be written, as the end of a sentence."""
        n = self.layer.num_nodes
        if any(outputs.is_same(given, self.args.out / name) for given in self.given_files):
            return ", as that is a file that was given; choose another --out"
        if name == "adjacency.npy" and n > MAX_DENSE:
            return f", which is too large for {n:,} nodes"
        if not all(map(find_spec, LIBRARIES.get(name, []))):
            return f"; for it, pip install {_packages(name)}"
        return None

    def _draw(self, path: Path) -> None:
        from torchgl._cli import pictures

        pictures.draw_graph(self.fresh, self.graphs, path, self.places, self.is_resumed)

    def _write_page(self, summary: str, path: Path) -> None:
        from torchgl._cli import pictures

        source = self.args.file.name if self.args.file else "a simulation"
        pictures.write_page(
            self.fresh,
            self.graphs,
            path,
            places=self.places,
            links=self.links,
            edges_lead=self.edges_lead,
            findings=self.findings,
            title=f"The {self.args.graph} graph of {source}",
            summary=[f"{summary} {self.verdict}"],
            notes=notes.printed,
        )

    def save_state(self) -> None:
        if self.ledger is not None:
            settings = self.settings | {"detrend": self.layer.detrend}
            state_file.save(self.args.state, self.layer, settings, self.ledger.to_dict())

    def report(self, saved: list[str]) -> None:
        print(self.verdict)
        times = reading.times_at(self.fresh, list(self.graphs))
        changes_in_words = self.findings.in_words(self.fresh.names, times)
        if changes_in_words:
            print_line(changes_in_words)
        self._print_if_complete()
        self._print_strongest()
        print(f"Saved {', '.join(saved)} in {self.args.out.resolve()}")

    def _print_if_complete(self) -> None:
        pairs = {frozenset((a, b)) for a, b, _ in self.edges}
        n = len({name for pair in pairs for name in pair})
        if n >= 4 and len(pairs) == n * (n - 1) // 2:
            print(
                f"Every pair of the {n} nodes is an edge, as --degree {self.args.degree:g} allows "
                f"that; --degree {2 if n > 4 else 1} keeps only the closest."
            )

    def _print_strongest(self) -> None:
        print(f"{len(self.edges):,} edges. The strongest:")
        arrow = "->" if self.directed else "-"
        has_marks = False
        for a, b, weight in self.edges[:PRINTED_EDGES]:
            line = f"{weight:8.3f}  {a} {arrow} {b}"
            link = self.link_of_edge.get((a, b))
            if link is not None:
                has_marks = True
                line += f"  * lag {link.lag}"
                if link.lag and not self.directed:
                    line += f", {b if link.reverse else a} leads"
            print_line(line)
        if has_marks:
            print("* marks an edge that a link backs.")


def _named_edges(graph: Graph, names: list[str], directed: bool) -> outputs.NamedEdges:
    """Each edge once, from the heaviest down."""
    edges = [(names[i], names[j], weight) for i, j, weight in outputs.each_edge(graph, directed)]
    return sorted(edges, key=lambda edge: -abs(edge[2]))


def _packages(picture: str) -> str:
    return " ".join(LIBRARIES[picture]).replace("networkx", '"networkx[default]"')
