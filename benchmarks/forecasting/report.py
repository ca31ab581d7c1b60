"""The tables and the picture."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.forecasting.search import Entry
from benchmarks.forecasting.tasks import SERIES
from benchmarks.helpers.tables import markdown, over_seeds, signed

Entries = dict[tuple[str, str], Entry]  # by series and graph
Errors = dict[str, dict[str, np.ndarray]]  # each seed's, by graph and series
RIVALS = ("Graph WaveNet", "AGCRN", "MTGNN")
REACH = 15  # percent, beyond which the picture puts a dot on its edge


def errors(entries: Entries, part: str) -> Errors:
    found: Errors = {}
    for (series, graph), (_, results) in entries.items():
        found.setdefault(graph, {})[series] = np.array([getattr(r, part) for r in results])
    return found


def against_knn(found: Errors) -> Errors:
    """In percent above the mean error of the better kNN on each series."""
    knn = [found[graph] for graph in found if "kNN" in graph]
    return {
        graph: {
            name: 100 * (errors / min(k[name].mean() for k in knn) - 1)
            for name, errors in row.items()
        }
        for graph, row in found.items()
    }


def real(row: dict[str, np.ndarray]) -> np.ndarray:
    """The mean over the seeds of each real series."""
    return np.array([seeds.mean() for name, seeds in row.items() if name in SERIES])


def tables(entries: Entries, part: str) -> str:
    """A summary of the real series, each series, and then what lies behind each figure."""
    found = against_knn(errors(entries, part))
    summary = []
    for graph, row in found.items():
        if len(on_real := real(row)):
            wins = f"{(on_real < -1e-9).sum()} of {len(on_real)}"
            summary.append(
                [
                    graph,
                    signed(on_real.mean()),
                    signed(np.median(on_real)),
                    wins,
                    signed(on_real.max()),
                ]
            )
    series = next(iter(found.values()))
    each = [[name, *(over_seeds(row[name]) for row in found.values())] for name in series]
    details = []
    for key, (chosen, results) in entries.items():
        validation, test, degree = np.mean(results, 0)
        choices = ", ".join(f"{name}={value}" for name, value in chosen.items())
        details.append([*key, f"{validation:#.4g}", f"{test:#.4g}", f"{degree:.1f}", choices])
    return "\n\n".join(
        [
            markdown(["graph", "mean", "median", "ahead of kNN", "worst"], summary),
            markdown(["series", *found], each),
            markdown(["series", "graph", "validation", "test", "degree", "choices"], details),
        ]
    )


def draw(entries: Entries, part: str, path: Path) -> None:
    """A bar for each graph's median over the real series, and a dot for each series."""
    found = {graph: real(row) for graph, row in against_knn(errors(entries, part)).items()}
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    ax, order = figure.subplots(), sorted(found, key=lambda graph: -np.median(found[graph]))
    labels = []
    for y, graph in enumerate(order):
        colour = "C3" if "predictive" in graph else "C0" if "smooth" in graph else "0.7"
        on_series, median = found[graph], float(np.median(found[graph]))
        ax.barh(y, median, color=colour)
        for marker, shown in [
            (".", abs(on_series) <= REACH),
            (">", on_series > REACH),
            ("<", on_series < -REACH),
        ]:
            ax.plot(
                on_series[shown].clip(-REACH, REACH), [y] * shown.sum(), f"k{marker}", markersize=4
            )
        name = f"{graph}, trained" if graph in RIVALS else graph
        labels.append(f"{name}   {signed(median)}%")
    ax.set_yticks(range(len(order)), labels)
    ax.axvline(0, color="k", linewidth=0.8)
    ax.set_xlabel(f"{part} error against the better kNN, % (bar: median; dot: one real series)")
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)
