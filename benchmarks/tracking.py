"""What it is worth to go on learning the graph, in front of a forecaster that is frozen.

The forecaster is trained on the graph of the training part. The test part is then left as it is, or
a fifth of the sensors fall silent at its start, or they change places.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from itertools import islice, product, repeat
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from benchmarks.forecasting import search, sources, tasks, training
from benchmarks.forecasting.tasks import Task
from benchmarks.helpers.journal import remembered
from benchmarks.helpers.tables import markdown, signed

# Those whose test part has at least 400 steps, which a graph needs to change.
SERIES = ("Los-loop", "Beijing", "Hangzhou", "Europe", "Danube", "electricity", "Chicago")
EVENTS = ("untouched", "sensors fail", "sensors swapped")
SHARE = 5  # one sensor in this many is hit
GRAPHS = {
    "predictive": partial(sources.untrained, make=sources.predictive),
    "correlation kNN": partial(sources.knn, correlation=True, symmetric=False, weighted=False),
}


def after(event: str, task: Task, seed: int) -> Task:
    """The task with this event at the start of its test part. Sensors swap in standard units."""
    xs, start, past = task.readings.clone(), int(task.test[0]), task.readings[task.train]
    centred = past - past.nanmean(0)
    xs = (xs - past.nanmean(0)) / centred.square().nanmean(0).sqrt().clamp(min=1e-12)
    order = torch.randperm(task.num_nodes, generator=torch.Generator().manual_seed(seed))
    hit = order[: task.num_nodes // SHARE]
    if event == "sensors fail":
        xs[start:, hit] = torch.nan
    elif event == "sensors swapped":
        xs[start:, hit] = xs[start:, hit.roll(1)]
    return Task(xs, task.horizon)


def measure(series: str, graph: str, seed: int, centred: bool, data: Path) -> list[list[float]]:
    """For each event, the test errors with the graph frozen and with it still learning."""
    torch.set_num_threads(1)
    task, make = tasks.load(series, data, seed), GRAPHS[graph]
    fitted = training.fit(task, make, seed, dropout=0.2, centred=centred, forgetting=0)

    def error(task: Task, graphs: Iterator[Tensor]) -> float:
        later = islice(graphs, len(task.validate), None)
        return training.score(task, fitted.network, later, task.test)[0]

    return [
        [
            error(changed, repeat(fitted.source())),
            error(changed, make(changed, forgetting=sources.FORGETTING).onward(changed)),
        ]
        for changed in (after(event, task, seed) for event in EVENTS)
    ]


def table(errors: np.ndarray, series: list[str]) -> str:
    """From the errors by series, graph, seed, event and mode: learning over frozen, in percent."""
    means = errors.mean(2)
    percent = 100 * (means[..., 1] / means[..., 0] - 1)
    rows = [
        [graph, event, signed(np.median(percent[:, g, e])), *map(signed, percent[:, g, e])]
        for (g, graph), (e, event) in product(enumerate(GRAPHS), enumerate(EVENTS))
    ]
    return markdown(["graph", "test part", "median", *series], rows)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    option = parser.add_argument
    option("--data", type=Path, required=True, help="the folder of the series; see docs/data.md")
    option("--series", nargs="+", choices=tasks.SERIES, default=list(SERIES))
    option("--seeds", type=int, nargs="+", default=[0, 1, 2], help="(default: 0 1 2)")
    option("--out", type=Path, default="build/tracking", help="(default: build/tracking)")
    args = parser.parse_args(argv)
    tasks.check(parser, args.series, args.data)
    runner = search.Search(args.data, args.out, args.seeds)
    results = []
    for series, graph, seed in tqdm(list(product(args.series, GRAPHS, args.seeds)), unit="run"):
        job = (series, graph, seed, runner.centres(series))
        results.append(remembered(args.out, {"run": job}, partial(measure, *job, args.data)))
    shape = (len(args.series), len(GRAPHS), len(args.seeds), len(EVENTS), 2)
    print(table(np.reshape(results, shape), args.series))


if __name__ == "__main__":
    main()
