"""`find_links` beside statsmodels' Granger test and tigramite's PCMCI; false links; and scale.

It needs the packages of requirements-benchmarks.txt.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from numpy import ndarray
from sklearn.metrics import average_precision_score

from benchmarks.forecasting import tasks
from benchmarks.helpers import systems
from benchmarks.helpers.tables import markdown
from torchgl import find_links
from torchgl._core.periods import find_period

LAGS, LEVEL, NODES = 3, 0.05, 30
TRUTH = ("finance_delays", "lorenz96", "lotka_volterra", "netsim")
Ranking = tuple[ndarray, ndarray]  # a score for each [source, target], and whether it is listed


def ours(xs: ndarray, present: bool) -> Ranking:
    """Pairs that are not listed all come last."""
    table, scores = find_links(xs, max_lag=LAGS, level=LEVEL), np.zeros((xs.shape[1],) * 2)
    for rank, (source, target, lag) in enumerate(table.iloc[::-1, :3].to_numpy(), 1):
        if lag or present:
            scores[source, target] = rank
        if present and not lag:
            scores[target, source] = rank
    return scores, scores > 0


def granger(xs: ndarray, present: bool) -> Ranking:
    """The F test of each source's lags in a VAR of all nodes. It has no lag 0."""
    from scipy import stats
    from statsmodels.stats.multitest import fdrcorrection
    from statsmodels.tsa.api import VAR

    n, model = xs.shape[1], VAR(xs).fit(LAGS)
    inverse, scores = np.linalg.inv(model.endog_lagged.T @ model.endog_lagged), np.zeros((n, n))
    for source in range(n):  # as `test_causality` does for one pair, which takes far longer
        at = 1 + source + n * np.arange(LAGS)
        b = model.params[at]
        wald = (b * np.linalg.solve(inverse[np.ix_(at, at)], b)).sum(0)
        scores[source] = wald / model.sigma_u.diagonal() / LAGS
    listed, others = np.zeros((n, n), bool), ~np.eye(n, dtype=bool)
    listed[others] = fdrcorrection(stats.f.sf(scores[others], LAGS, model.df_resid), LEVEL)[0]
    return scores, listed


def pcmci(xs: ndarray, present: bool) -> Ranking:
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    first = 0 if present else 1
    result = PCMCI(DataFrame(xs), ParCorr()).run_pcmci(
        tau_min=first, tau_max=LAGS, pc_alpha=0.05, fdr_method="fdr_bh"
    )
    scores = np.abs(result["val_matrix"][..., first:]).max(2)
    return scores, result["p_matrix"][..., first:].min(2) <= LEVEL


METHODS: dict[str, Callable[[ndarray, bool], Ranking]] = {
    "`find_links`": ours,
    "Granger": granger,
    "PCMCI": pcmci,
}


def known_graphs(data: Path) -> dict[str, list[tuple[ndarray, ndarray]]]:
    """The runs of each set, as a series and its true [source, target]."""
    sets = {}
    for name in TRUTH:
        with np.load(data / "truth" / f"{name}.npz") as file:
            sets[name] = list(zip(file["x"].astype(float), file["truth"] != 0, strict=True))
    river = np.zeros((31, 31), bool)
    river[tuple(pd.read_csv(data / "danube_edges.csv").to_numpy().T)] = True
    sets["Danube"] = [(tasks.read("Danube", data).numpy()[-3653:], river)]
    runs = [systems.sparse_var(NODES, 1000, seed) for seed in (100, 101)]
    sets["sparse VAR"] = [(xs, coefficients.any(0)) for xs, coefficients in runs]
    return sets


def true_links(data: Path) -> str:
    rows, precisions = [], {name: list[float]() for name in METHODS}
    for name, runs in known_graphs(data).items():
        present = name in ("netsim", "Danube")  # their links are faster than a step
        for method, rank in METHODS.items():
            rank(runs[0][0][:100, :3], present)  # imports
            results = []
            for xs, truth in runs:
                start = time.perf_counter()
                scores, listed = rank(xs, present)
                seconds, others = time.perf_counter() - start, ~np.eye(len(truth), dtype=bool)
                if present:  # so a pair counts in either direction
                    truth, scores, listed = (np.maximum(m, m.T) for m in (truth, scores, listed))
                hits = (listed & truth)[others].sum()
                precision = hits / listed[others].sum() if listed[others].any() else np.nan
                average = average_precision_score(truth[others], scores[others])
                results.append([precision, hits / truth[others].sum(), average, seconds])
            *shares, seconds = pd.DataFrame(results).mean()
            precisions[method].append(shares[2])
            rows.append([name, method, *(f"{share:.2f}" for share in shares), f"{seconds:.2g} s"])
    rows += [
        ["mean", method, "", "", f"{np.mean(values):.2f}", ""]
        for method, values in precisions.items()
    ]
    return markdown(["set", "method", "precision", "recall", "average precision", "time"], rows)


def false_links() -> str:
    rows = []
    for name in systems.INDEPENDENT:
        period = systems.PERIOD if "cycle" in name else None
        runs = [systems.independent(name, NODES, 1000, seed) for seed in range(100, 120)]
        rows.append([name, f"{np.mean([len(find_links(xs, period=period)) for xs in runs]):.2f}"])
    return markdown(["independent nodes", "links"], rows)


def shifted_links(data: Path) -> str:
    """Real nodes, each rotated in time by another amount. Any cycle that they share remains."""
    rows = []
    for name in tasks.SERIES:
        xs = tasks.read(name, data).numpy()[:, :NODES]
        xs = np.stack([np.roll(x, k * (len(xs) // xs.shape[1])) for k, x in enumerate(xs.T)], 1)
        period = find_period(xs)
        declared = f"{len(find_links(xs, period=period))} (`period={period}`)" if period else ""
        rows.append([name, str(len(find_links(xs))), declared])
    return markdown(["shifted series", "links", "with the cycle that the command finds"], rows)


def scale(n: int = 1000, steps: int = 3000) -> str:
    xs, coefficients = systems.sparse_var(n, steps, 0)
    lagged = torch.from_numpy(xs).unfold(0, LAGS + 1, 1).flatten(1).contiguous()
    rounds = []
    for _ in range(3):
        marks = [time.perf_counter()]
        for x in (lagged, lagged.float()):
            x.T @ x
            marks.append(time.perf_counter())
        table = find_links(xs)
        rounds.append(np.diff([*marks, time.perf_counter()]))
    double, single, search = np.median(rounds, 0)
    true = (coefficients[table.lag - 1, table.source, table.target] != 0) & (table.lag > 0)
    return (
        f"{n:,} nodes by {steps:,} steps: {search:.1f} s, which is {search / double:.1f} times the "
        f"product of the lagged readings in float64 and {search / single:.1f} times in float32. "
        f"{true.sum():,} of {len(table):,} links are true, of {np.count_nonzero(coefficients):,}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the series; see docs/data.md")
    parts = ["true", "false", "shifted", "scale"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    args = parser.parse_args()
    if {"true", "shifted"} & set(args.parts) and not args.data:
        parser.error("the parts 'true' and 'shifted' need --data")
    warnings.simplefilter("ignore")
    if "true" in args.parts:
        print(true_links(args.data), end="\n\n")
    if "false" in args.parts:
        print(false_links(), end="\n\n")
    if "shifted" in args.parts:
        print(shifted_links(args.data), end="\n\n")
    if "scale" in args.parts:
        print(scale())


if __name__ == "__main__":
    main()
