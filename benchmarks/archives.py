"""`fill_gaps(causal=False)`: on the published benchmarks, on the 13 series, and at scale.

The 13 series get the gaps of `benchmarks.filling`, in their own units. The error is the mean
absolute one on all steps, in each node's standard deviations.
"""

import argparse
import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from numpy import ndarray
from tqdm import tqdm

from benchmarks import filling
from benchmarks.forecasting import tasks
from benchmarks.helpers.tables import markdown, signed
from torchgl import fill_gaps

TEST_MONTHS = [3, 6, 9, 12]  # of AQI-36
STEPS_A_DAY = 108  # in Hangzhou
SIZES = [(2000, 200), (20_000, 200), (2000, 2000), (20_000, 2000)]  # steps and channels
RIVALS = ["linear interpolation", "IterativeImputer"]

both_sides = partial(fill_gaps, causal=False)


def timed(fill: Callable[[ndarray], ndarray], gaps: ndarray) -> tuple[ndarray, float]:
    start = time.perf_counter()
    return fill(gaps), time.perf_counter() - start


def aqi36(folder: Path) -> str:
    truth, gaps = (
        pd.read_csv(folder / f"beijing_pm25{suffix}.csv", index_col=0, parse_dates=True)
        for suffix in ("", "_masked")
    )
    scored = (gaps.isna() & truth.notna()).to_numpy() & truth.index.month.isin(TEST_MONTHS)[:, None]
    rivals = {name: filling.METHODS[name] for name in ("fill_gaps", "KNNImputer", *RIVALS)}
    rows = []
    for name, fill in ({"fill_gaps(causal=False)": both_sides} | rivals).items():
        filled, seconds = timed(fill, gaps.to_numpy(float))
        error = np.abs(filled - truth.to_numpy())[scored].mean()
        rows.append([name, f"{error:.2f}", f"{seconds:.1f}"])
    return markdown([f"AQI-36, {scored.sum():,} readings", "MAE", "seconds"], rows)


def hangzhou_masks() -> dict[str, ndarray]:
    """The readings that stay, [T, N], as the notebooks of xinychen/transdim draw them."""
    at_random = np.random.RandomState(1000).rand(80, STEPS_A_DAY, 25)
    by_day = np.random.RandomState(1000).rand(80, 1, 25).repeat(STEPS_A_DAY, 1)
    draws = {"at random": at_random, "whole days": by_day}
    return {name: np.round(draw + 0.2).T.reshape(-1, 80) > 0 for name, draw in draws.items()}


def hangzhou(folder: Path) -> str:
    truth = tasks.read("Hangzhou", folder).numpy()
    rows = []
    for name, stays in hangzhou_masks().items():
        gaps = np.where(stays, truth, np.nan)
        misses = [(fill(gaps) - truth)[~stays & (truth != 0)] for fill in (both_sides, fill_gaps)]
        rows.append([name, *(f"{np.sqrt(np.mean(miss**2)):.2f}" for miss in misses)])
    return markdown(["Hangzhou, 30% missing: RMSE", "causal=False", "causal=True"], rows)


def measure(xs: ndarray, seed: int) -> dict[str, float]:
    """Our error in percent above the better rival's, and the percent that each interval holds."""
    gaps = filling.with_gaps(xs, seed)
    scored = np.isnan(gaps) & ~np.isnan(xs)
    mean = np.nanmean(xs, 0)
    deviation = np.nanstd(xs, 0)
    with warnings.catch_warnings(action="ignore"):  # of too few iterations, and of rare readings
        rivals = [filling.METHODS[name]((gaps - mean) / deviation) for name in RIVALS]
        ours, std = fill_gaps(gaps, causal=False, return_std=True)
        causal, causal_std = fill_gaps(gaps, return_std=True)
    error = (np.abs(ours - xs) / deviation)[scored].mean()
    interpolation, iterative = (
        np.abs(rival - (xs - mean) / deviation)[scored].mean() for rival in rivals
    )
    return {
        "interpolation": 100 * (error / interpolation - 1),
        "IterativeImputer": 100 * (error / iterative - 1),
        "the better of them": 100 * (error / min(interpolation, iterative) - 1),
        "covered": 100 * (np.abs(ours - xs) <= 1.645 * std)[scored].mean(),
        "covered, causal": 100 * (np.abs(causal - xs) <= 1.645 * causal_std)[scored].mean(),
    }


def series(folder: Path | None, seed: int) -> str:
    real = {name: tasks.read(name, folder).numpy() for name in tasks.SERIES} if folder else {}
    tables = real | filling.simulated(seed)
    results = pd.DataFrame([measure(xs, seed) for xs in tqdm(tables.values())], list(tables))
    if real:
        results = pd.concat([results, results.loc[list(real)].agg(["mean", "min", "max"])])
    rows = [
        [name, *map(signed, row[:3]), *(f"{share:.1f}" for share in row[3:])]
        for name, row in results.iterrows()
    ]
    return markdown(["percent", *results], rows)


def _at_size(steps: int, channels: int) -> tuple[float, float]:
    """Seconds, and the peak of the process in GB, on waves with a daily cycle."""
    generator = torch.Generator().manual_seed(0)
    factors = pd.DataFrame(torch.randn(steps, 40, generator=generator).numpy()).ewm(span=20).mean()
    xs = torch.tensor(factors.to_numpy()).float() @ torch.randn(40, channels, generator=generator)
    xs += torch.arange(steps)[:, None].mul(2 * torch.pi / 24).sin() + 8
    xs += 0.3 * torch.randn(xs.shape, generator=generator)
    gaps = filling.with_gaps(xs.numpy(), 0)
    del xs
    seconds = timed(both_sides, gaps)[1]
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def scale() -> str:
    rows = []
    for steps, channels in SIZES:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            seconds, peak = pool.submit(_at_size, steps, channels).result()
        per_cell = 1e6 * seconds / (steps * channels)
        rows.append(
            [f"{steps:,} × {channels:,}", f"{seconds:.0f}", f"{per_cell:.1f}", f"{peak:.2f}"]
        )
    return markdown(["steps × channels", "seconds", "µs a cell", "peak GB"], rows)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    option = parser.add_argument
    option("part", choices=["published", "series", "scale"])
    option("--data", type=Path, help="the folder of the real series; see docs/data.md")
    option("--seed", type=int, default=0, help="of the gaps in the 13 series (default: 0)")
    args = parser.parse_args(argv)
    if args.part == "scale":
        print(scale())
    elif args.part == "series":
        tasks.check(parser, list(tasks.SERIES) if args.data else [], args.data)
        print(series(args.data, args.seed))
    elif args.data:
        fill_gaps(np.array([[0, 1], [1, np.nan]]))  # loads the kernels
        print(f"{aqi36(args.data)}\n\n{hangzhou(args.data)}")
    else:
        parser.error("the published benchmarks need --data")


if __name__ == "__main__":
    main()
