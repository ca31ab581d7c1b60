"""The results as Markdown. A cell is a mean over the seeds, and a ratio one of such means."""

from statistics import geometric_mean

import numpy as np

from benchmarks.paper.cases import PAPER, TRACKING, settled
from benchmarks.paper.trial import Trial, exponent

Results = dict[str, list[Trial]]
METHODS = ["PG", "DPG", "fixed", "default"]


def ranking(results: Results) -> str:
    """The paper's measure, and the seeds on which OPADMM beats both rivals on it."""
    rows = [["case", "F-score", *METHODS, "ranking holds", "with steps for tracking"]]
    for name, trials in results.items():
        scores = {m: _by_seed(trials, m, PAPER) for m in trials[0].errors}
        rival = np.minimum(scores["PG"], scores["DPG"])
        wins = [
            f"{(scores[m] < rival).sum()} of {len(trials)}" for m in ("fixed", "fixed for tracking")
        ]
        f_score = np.mean([t.f_score for t in trials])
        rows.append([name, f"{f_score:.2f}", *(f"{scores[m].mean():.3f}" for m in METHODS), *wins])
    return _markdown(rows)


def tracking(results: Results) -> str:
    """The tracking error, and how many times lower the default's is than the fixed steps'."""
    rows = [
        [
            "case",
            *METHODS,
            "no options",
            "gain",
            "at 1 iteration",
            "at equal time",
            "at 12 iterations each",
        ]
    ]
    gains = []
    for name, trials in results.items():
        scores = {m: _by_seed(trials, m, TRACKING).mean() for m in METHODS}
        gains.append(
            [
                scores["fixed"] / scores["default"],
                scores["fixed"] / np.mean([t.tuned[1][1] for t in trials]),
                np.mean([t.fixed[t.fitting][1] for t in trials]) / scores["default"],
                np.mean([t.fixed[12][1] for t in trials]) / scores["default"],
            ]
        )
        errors = [*scores.values(), np.mean([t.untouched for t in trials])]
        rows.append(
            [name, *(f"{float(f'{100 * e:.2g}'):g}%" for e in errors), *map(_times, gains[-1])]
        )
    means = [f"**{_times(geometric_mean(column))}**" for column in zip(*gains, strict=True)]
    return _markdown([*rows, ["geometric mean", *[""] * len(errors), *means]])


def regret(results: Results) -> str:
    """The static regret at the end of the stream, and its fitted exponent."""
    rows = [["case", "regret", "exponent", "range over the seeds"]]
    for name, trials in results.items():
        if curves := [t.regret for t in trials if t.regret is not None]:
            mean, each = np.mean(curves, 0), [exponent(curve) for curve in curves]
            spread = f"{min(each):.2f} to {max(each):.2f}"
            rows.append([name, f"{mean[-1]:.0f}", f"{exponent(mean):.2f}", spread])
    return _markdown(rows)


def _by_seed(trials: list[Trial], method: str, measure: int) -> np.ndarray:
    return settled(np.array([trial.errors[method][measure] for trial in trials]))


def _times(ratio: float) -> str:
    return f"{ratio:.0f}×" if ratio >= 10 else f"{ratio:.1f}×"


def _markdown(rows: list[list[str]]) -> str:
    return "\n".join(
        f"| {' | '.join(row)} |" for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    )
