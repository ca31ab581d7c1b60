"""How well gaps are filled, how quickly, and what that is worth to a forecaster.

From each series, 5% of the readings are taken out at random, and at each node and step an outage of
12 to 48 steps begins with probability 0.0015, as in Cini, Marisca and Alippi's GRIN. The error is
the mean absolute one on the later half, in each node's standard deviations.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from numpy import ndarray
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from sklearn.linear_model import Ridge
from tqdm import tqdm

from benchmarks.forecasting import sources, tasks
from benchmarks.helpers.tables import markdown, signed
from torchgl import GapFiller, fill_gaps, synthetic

RENEWAL = 16  # steps between two kNN graphs
LAGS = 12  # of the forecaster


def with_gaps(xs: ndarray, seed: int) -> ndarray:
    rng = np.random.default_rng(seed)
    missing = rng.random(xs.shape) < 0.05
    for step, node in zip(*np.nonzero(rng.random(xs.shape) < 0.0015), strict=True):
        missing[step : step + rng.integers(12, 49), node] = True
    return np.where(missing, np.nan, xs)


def last_reading(xs: ndarray) -> ndarray:
    return np.asarray(pd.DataFrame(xs).ffill().fillna(0))


def interpolated(xs: ndarray) -> ndarray:
    return np.asarray(pd.DataFrame(xs).interpolate(limit_direction="both"))


def on_knn(xs: ndarray) -> ndarray:
    """Our filler, on a graph of each node's 8 best correlated so far."""
    n, parts = xs.shape[1], []
    running, filler = sources.Running(n, True, sources.FORGETTING), GapFiller(n).double()
    for part in torch.split(torch.tensor(xs), RENEWAL):
        graph = sources.nearest(running.distances(), symmetric=False, weighted=False)
        parts.append(filler.scan(part, (graph.T.nonzero().T, None)))
        running.update(part)
    return torch.cat(parts).numpy()


METHODS: dict[str, Callable[[ndarray], ndarray]] = {
    "fill_gaps": fill_gaps,
    "the last reading": last_reading,
    "linear interpolation": interpolated,
    "the filler on kNN": on_knn,
    "KNNImputer": lambda xs: KNNImputer().fit_transform(xs),
    "IterativeImputer": lambda xs: IterativeImputer(Ridge(10), max_iter=5).fit_transform(xs),
}


def forecast_error(seen: ndarray, truth: ndarray) -> float:
    """The RMSE of one ridge regression for all nodes, from a window of `seen` to the next `truth`.

    It is fitted on the first half, and scored on the second.
    """
    windows = np.lib.stride_tricks.sliding_window_view(seen[:-1], LAGS, 0)
    change = truth[LAGS:] - windows[..., -1]
    known, half = ~np.isnan(change), len(change) // 2
    early, late = np.s_[:half], np.s_[half:]
    model = Ridge().fit(windows[early][known[early]], change[early][known[early]])
    misses = model.predict(windows[late][known[late]]) - change[late][known[late]]
    return float(np.sqrt(np.mean(misses**2)))


def measure(xs: ndarray, seed: int) -> dict[str, float]:
    """Each method's error and time, and the forecaster's error after three of them."""
    xs = (xs - np.nanmean(xs, 0)) / np.nanstd(xs, 0)
    gaps = with_gaps(xs, seed)
    scored = np.isnan(gaps) & ~np.isnan(xs)
    scored[: len(xs) // 2] = False
    result = {"forecast, no gaps added": forecast_error(last_reading(xs), xs)}
    for name, fill in METHODS.items():
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):  # of too few iterations
            filled = fill(gaps)
        result[f"time, {name}"] = time.perf_counter() - start
        result[name] = float(np.abs(filled - xs)[scored].mean())
        if name in ("fill_gaps", "the last reading"):
            result[f"forecast, {name}"] = forecast_error(filled, xs)
    return result


def simulated(seed: int) -> dict[str, ndarray]:
    noise = np.random.default_rng(seed).normal(size=(3000, 30))
    sensors = synthetic.moving_sensors(30, 3000, generator=torch.Generator().manual_seed(seed))[0]
    return {"white noise": noise, "random walks": noise.cumsum(0), "simulation": sensors.numpy()}


def tables(results: pd.DataFrame) -> str:
    """From a row for each series: `fill_gaps` in percent above each rival."""
    rivals = {name: ("fill_gaps", name) for name in list(METHODS)[1:]}
    rivals["forecast: the last reading"] = ("forecast, fill_gaps", "forecast, the last reading")
    rivals["forecast: no gaps added"] = ("forecast, fill_gaps", "forecast, no gaps added")
    rivals["time: KNNImputer"] = ("time, fill_gaps", "time, KNNImputer")
    percent = pd.DataFrame({k: 100 * (results[a] / results[b] - 1) for k, (a, b) in rivals.items()})
    real = percent[percent.index.isin(tasks.SERIES)]
    summary = [
        [
            name,
            *map(signed, [of_series.mean(), of_series.median(), of_series.max()]),
            f"{(of_series < 0).sum()} of {len(of_series)}",
        ]
        for name, of_series in real.items()
        if len(of_series)
    ]
    each = [[name, *map(signed, row)] for name, row in percent.iterrows()]
    head = ["against", "mean", "median", "worst", "wins"]
    return f"{markdown(head, summary)}\n\n{markdown(['series', *percent], each)}"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    option = parser.add_argument
    option("--data", type=Path, help="the folder of the real series; see docs/data.md")
    option("--series", nargs="+", choices=tasks.SERIES, default=list(tasks.SERIES))
    option("--seed", type=int, default=0, help="of the gaps (default: 0)")
    args = parser.parse_args(argv)
    names = args.series if args.data else []
    tasks.check(parser, names, args.data)
    series = {name: tasks.read(name, args.data).numpy() for name in names} | simulated(args.seed)
    fill_gaps(series["white noise"][:40])  # loads the kernels
    run = partial(measure, seed=args.seed)
    print(tables(pd.DataFrame([run(xs) for xs in tqdm(series.values())], list(series))))


if __name__ == "__main__":
    main()
