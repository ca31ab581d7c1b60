"""The results as pictures. A line is a mean over the seeds, and a band their range."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure, SubFigure

from benchmarks.paper.cases import EVERY, PAPER, TRACKING
from benchmarks.paper.tables import Results
from benchmarks.paper.trial import HORIZONS, exponent

LABELS = {
    "PG": "online PG",
    "DPG": "online DPG",
    "fixed": "OPADMM, best fixed steps",
    "default": "OPADMM, default steps",
}


def draw(results: Results, folder: Path) -> None:
    """Write `panels.png` and `costs.png`."""
    figure = Figure(figsize=(11, 14), layout="constrained")
    top, bottom = figure.subfigures(2, squeeze=False).flat
    _panels(top, results, PAPER, "The paper's measure: distance to the batch solution")
    _panels(bottom, results, TRACKING, "Tracking error: relative distance to each step's minimiser")
    figure.savefig(folder / "panels.png", dpi=90)

    figure = Figure(figsize=(13, 6.5), layout="constrained")
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=[2, 1.1]).flat
    _wall_time(left, results)
    _regret(right, results)
    figure.savefig(folder / "costs.png", dpi=90)


def _panels(figure: SubFigure, results: Results, measure: int, title: str) -> None:
    for axes, (name, trials) in zip(figure.subplots(3, 3).flat, results.items(), strict=False):
        for method, label in LABELS.items():
            curves = np.array([trial.errors[method][measure] for trial in trials])
            steps = EVERY * np.arange(1, curves.shape[1] + 1)
            style = "--" if method == "default" else "-"
            axes.plot(steps, curves.mean(0), style, label=label)
            if measure == TRACKING:
                axes.fill_between(steps, curves.min(0), curves.max(0), alpha=0.15)
        axes.set(**({"yscale": "log"} if measure == TRACKING else {"ylim": (0, None)}))
        axes.set_title(name, fontsize=10)
    figure.suptitle(title, weight="bold")
    figure.axes[7].set_xlabel("samples")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)


def _wall_time(figure: SubFigure, results: Results) -> None:
    grid = figure.subplots(3, 3, sharey=True)
    for axes, (name, trials) in zip(grid.flat, results.items(), strict=False):
        for runs, colour in [([t.fixed for t in trials], "C2"), ([t.tuned for t in trials], "C3")]:
            seconds, error = np.mean([[run[k] for k in (1, 3, 12)] for run in runs], 0).T
            axes.semilogy(1e6 * seconds, error, "o-", color=colour)
        seconds, error = np.mean([t.fixed[t.fitting] for t in trials], 0)
        axes.semilogy(1e6 * seconds, error, "x", color="k")
        axes.set(xlim=(0, None))
        axes.set_title(name, fontsize=10)
    figure.suptitle("Tracking error at 1, 3 and 12 iterations a sample", weight="bold")
    figure.axes[7].set_xlabel("µs a sample")
    labels = ["best fixed steps", "self-tuned steps", "fixed, as many iterations as fit"]
    figure.legend(figure.axes[0].lines, labels, loc="outside lower center", ncols=3)


def _regret(figure: SubFigure, results: Results) -> None:
    axes, first = figure.subplots(), []
    for name, trials in results.items():
        if curves := [t.regret for t in trials if t.regret is not None]:
            mean = np.mean(curves, 0)
            sign = "negative" if mean[-1] < 0 else "positive"
            axes.loglog(HORIZONS, abs(mean), label=f"{name}: {sign}, $p^{{{exponent(mean):.2f}}}$")
            first.append(abs(mean[0]))
    growth = max(first, default=1) * np.sqrt(HORIZONS / HORIZONS[0])
    axes.loglog(HORIZONS, growth, "k:", label="the bound's growth, √p")
    axes.set(xlabel="samples, p", ylabel="magnitude")
    axes.legend(fontsize=8)
    figure.suptitle("Static regret", weight="bold")
