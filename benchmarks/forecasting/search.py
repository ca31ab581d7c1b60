"""Choosing a graph's options on validation data."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch

from benchmarks.forecasting import tasks
from benchmarks.forecasting.sources import SOURCES, Options
from benchmarks.forecasting.training import Result, train
from benchmarks.helpers.journal import remembered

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


@dataclass(frozen=True)
class Search:
    """Trains on the series in `folder`, and keeps each run in `runs`."""

    folder: Path
    runs: Path
    seeds: list[int]
    test: bool = True  # whether the test part is scored
    device: str = "cpu"

    def centres(self, series: str) -> bool:
        """Whether windows that are centred on their last reading validate better, with no graph."""

        def error(centred: bool) -> float:
            results = [self.run(series, "no graph", seed, centred=centred) for seed in self.seeds]
            return sum(result.validation for result in results)

        return error(True) < error(False)

    def measure(self, series: str, graph: str, centred: bool) -> Entry:
        """Choose on the first seed, and run the others with that choice."""
        run = partial(self.run, series, graph)
        options = SOURCES[graph][1] | {"centred": [centred]}
        chosen, first = choose(options, partial(run, self.seeds[0]))
        return chosen, [first, *(run(seed, **chosen) for seed in self.seeds[1:])]

    def run(self, series: str, graph: str, seed: int, /, **chosen: Any) -> Result:
        """The result of one training run, which may have been kept."""

        def afresh() -> Result:
            torch.set_num_threads(1)
            torch.set_flush_denormal(True)  # a softmax makes many, which would only cost time
            task = tasks.load(series, self.folder, seed).to(self.device)
            with torch.device(self.device) if self.device != "cpu" else nullcontext():
                return train(task, SOURCES[graph][0], seed, self.test, **chosen)

        key = {"series": series, "graph": graph, "seed": seed, "test": self.test} | chosen
        return Result(*remembered(self.runs, key, afresh))
