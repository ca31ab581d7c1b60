"""Choosing a graph's options on validation data."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import torch

from benchmarks.forecasting import tasks
from benchmarks.forecasting.sources import SOURCES, Options
from benchmarks.forecasting.training import Result, train
from benchmarks.journal import remembered

Entry = tuple[dict[str, Any], list[Result]]  # the options chosen, and each seed's result


def choose(options: Options, run: Callable[..., Result]) -> tuple[dict[str, Any], Result]:
    """From the first values, try each option's others in turn, and keep what validates better."""
    chosen = {name: values[0] for name, values in options.items()}
    best = run(**chosen)
    for name, values in options.items():
        for value in values[1:]:
            result = run(**chosen | {name: value})
            if result.validation < best.validation:
                chosen[name], best = value, result
    return chosen, best


def measure(
    series: str, graph: str, folder: Path, seeds: list[int], test: bool, device: str, runs: Path
) -> Entry:
    """Choose on the first seed, and run the others with that choice. Each run is kept in `runs`."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # a softmax makes many, which would only cost time
    make, options = SOURCES[graph]

    def afresh(seed: int, chosen: dict[str, Any]) -> Result:
        task = tasks.load(series, folder, seed).to(device)
        with torch.device(device) if device != "cpu" else nullcontext():
            return train(task, make, seed, test, **chosen)

    def run(seed: int, /, **chosen: Any) -> Result:
        key = {"series": series, "graph": graph, "seed": seed, "test": test} | chosen
        return Result(*remembered(runs, key, partial(afresh, seed, chosen)))

    chosen, first = choose(options, partial(run, seeds[0]))
    return chosen, [first, *(run(seed, **chosen) for seed in seeds[1:])]
