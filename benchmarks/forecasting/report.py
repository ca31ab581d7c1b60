"""The tables and the picture."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.forecasting.search import Entry
from benchmarks.forecasting.tasks import SERIES

Entries = dict[tuple[str, str], Entry]  # by series and graph
Errors = dict[str, dict[str, np.ndarray]]  # each seed's, by graph and series
RIVALS = ("Graph WaveNet", "AGCRN", "MTGNN")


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
            name: 100 * (own / min(k[name].mean() for k in knn) - 1) for name, own in row.items()
        }
        for graph, row in found.items()
    }


def real_mean(row: dict[str, np.ndarray]) -> float:
    real = [own.mean() for name, own in row.items() if name in SERIES]
    return float(np.mean(real)) if real else np.nan


def tables(entries: Entries, part: str) -> str:
    """Mean ± standard deviation over the seeds, and then what lies behind each figure."""
    found = against_knn(errors(entries, part))
    series = list(next(iter(found.values())))

    def cell(graph: str, name: str) -> str:
        own = found[graph][name]
        mark = "**" * (own.mean() == min(row[name].mean() for row in found.values())).item()
        return f"{mark}{own.mean():+.1f}{mark} ± {own.std(ddof=int(len(own) > 1)):.1f}"

    summary = [["graph", "real series", *series], ["---"] * (2 + len(series))]
    summary += [
        [g, f"{real_mean(found[g]):+.1f}", *(cell(g, name) for name in series)] for g in found
    ]
    details = [["series", "graph", "validation", "test", "degree", "choices"], ["---"] * 6]
    for key, (chosen, results) in entries.items():
        validation, test, degree = np.mean(results, 0)
        choices = ", ".join(f"{name}={value}" for name, value in chosen.items())
        details.append([*key, f"{validation:#.4g}", f"{test:#.4g}", f"{degree:.1f}", choices])
    return "\n\n".join("\n".join(f"| {' | '.join(r)} |" for r in t) for t in (summary, details))


def draw(entries: Entries, part: str, path: Path) -> None:
    """A bar for each graph's mean over the real series, and a dot for each series."""
    found = against_knn(errors(entries, part))
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    ax, order = figure.subplots(), sorted(found, key=lambda graph: -real_mean(found[graph]))
    for y, graph in enumerate(order):
        colour = "C3" if "predictive" in graph else "C0" if "smooth" in graph else "0.7"
        ax.barh(y, real_mean(found[graph]), color=colour)
        dots = [own.mean() for name, own in found[graph].items() if name in SERIES]
        ax.plot(dots, [y] * len(dots), "k.", markersize=4)
    labels = [f"{g}{', trained' * (g in RIVALS)}   {real_mean(found[g]):+.1f}%" for g in order]
    ax.set_yticks(range(len(order)), labels)
    ax.axvline(0, color="k", linewidth=0.8)
    ax.set_xlabel(f"{part} error against the better kNN graph, % (bar: mean; dot: one real series)")
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)
