"""tsl's Graph WaveNet on a kNN graph, on its own adjacency, on our graph, and on the last two.

A series' windows are centred if they are in `benchmarks.forecasting`.

It needs the packages of requirements-recipes.txt. Each run is kept in --out as it ends, so the
benchmark can be stopped and started again.
"""

import argparse
import copy
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from benchmarks.forecasting import search, sources, tasks
from benchmarks.forecasting.tasks import Task
from benchmarks.helpers.extensions import stand_in_for_extensions
from benchmarks.helpers.journal import remembered
from benchmarks.helpers.tables import markdown, over_seeds, signed
from torchgl import PredictiveGraph

SERIES = ("Molene", "Beijing", "electricity", "Chicago")  # small enough to train on a CPU
GRAPHS = ("correlation kNN", "own adjacency", "predictive", "predictive and own adjacency")
BATCH, RATE, CHECK = 16, 5e-3, 100  # windows; Adam's; steps between two validations
SLOWER, PATIENCE, MAX_CHECKS = 3, 6, 100  # validations with no gain, to cut the rate and to stop
SEEN = 7  # steps, which is all that four layers reach

Graph = tuple[Tensor, Tensor]


def graph_of(task: Task, name: str) -> Graph:
    """From the training part, and then frozen."""
    n, readings = task.num_nodes, task.readings[task.train]
    if "predictive" in name:
        layer = PredictiveGraph(n, forgetting=0)
        layer.update(readings)
        return layer.graph()
    if "kNN" not in name:
        return torch.empty(2, 0, dtype=torch.int64), torch.empty(0)
    running = sources.Running(n, correlation=True, forgetting=0)
    running.update(readings)
    edge_index = sources.nearest(running.distances(), symmetric=False, weighted=False).T.nonzero().T
    return edge_index, torch.ones(edge_index.shape[1])


class Forecaster(nn.Module):
    """Lets a model of tsl forecast the change from the last reading, on a fixed graph.

    If `centred`, the model sees each window less its last reading, and so no level.
    """

    def __init__(self, model: nn.Module, graph: Graph, centred: bool) -> None:
        super().__init__()
        self.model = model
        self.graph = graph
        self.centred = centred

    def forward(self, windows: Tensor) -> Tensor:
        """From [B, N, WINDOW] to [B, N, horizon]."""
        x = windows[..., -SEEN:]
        last = x[..., -1:]
        if self.centred:
            x = x - last
        change: Tensor = self.model(x.mT[..., None], *self.graph)[..., 0].mT
        return last + change


def misses(model: nn.Module, task: Task, steps: Tensor) -> Tensor:
    forecast: Tensor = model(task.windows[steps])
    return forecast - task.targets[steps]


@torch.no_grad()
def score(model: nn.Module, task: Task, part: Tensor) -> float:
    found = [misses(model.eval(), task, steps) for steps in torch.split(part, 4 * BATCH)]
    return float(torch.cat(found).square().nanmean().sqrt())


def train(task: Task, name: str, seed: int, centred: bool) -> dict[str, float]:
    """Train until the validation error stops falling, and test the best point."""
    stand_in_for_extensions()
    from tsl.nn.models import GraphWaveNetModel

    graph = graph_of(task, name)
    torch.manual_seed(seed)
    size = {"hidden_size": 16, "ff_size": 32, "n_layers": 4, "dropout": 0.1}
    wavenet = GraphWaveNetModel(
        1, 1, task.horizon, n_nodes=task.num_nodes, learned_adjacency="own" in name, **size
    )
    model = Forecaster(wavenet, graph, centred)
    optimizer = torch.optim.Adam(model.parameters(), RATE, fused=True)
    least, best, best_check = torch.inf, model, 0
    for check in range(1, MAX_CHECKS + 1):
        for batch in torch.randint(len(task.train), (CHECK, BATCH)):
            optimizer.zero_grad()
            loss = misses(model.train(), task, batch).nan_to_num().square().mean()
            loss.backward()  # type: ignore[no-untyped-call]
            optimizer.step()
        if (error := score(model, task, task.validate)) < least:
            least, best, best_check = error, copy.deepcopy(model), check
        if check - best_check == SLOWER:
            optimizer.param_groups[0]["lr"] /= 3
        if check - best_check == PATIENCE:
            break
    test = score(best, task, task.test)
    return {"validation": least, "test": test, "best": best_check * CHECK, "steps": check * CHECK}


def measure(job: tuple[int, str, str, bool], data: Path, out: Path) -> dict[str, float]:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    seed, series, graph, centred = job
    key = {"series": series, "graph": graph, "seed": seed, "centred": centred}
    result: dict[str, float] = remembered(
        out, key, lambda: train(tasks.load(series, data, seed), graph, seed, centred)
    )
    return result


def table(errors: np.ndarray, series: list[str]) -> str:
    """From the errors by seed, series and graph: in percent above the kNN graph's mean."""
    percent = 100 * (errors / errors[..., :1].mean(0) - 1)
    rows = [
        [
            name,
            signed(of_graph.mean()),
            signed(np.median(of_graph.mean(0))),
            *map(over_seeds, of_graph.T),
        ]
        for name, of_graph in zip(GRAPHS, percent.transpose(2, 0, 1), strict=True)
    ]
    return markdown(["graph", "mean", "median", *series], rows)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    option = parser.add_argument
    option("--data", type=Path, required=True, help="the folder of the series; see docs/data.md")
    option("--series", nargs="+", choices=tasks.SERIES, default=list(SERIES))
    option("--seeds", type=int, nargs="+", default=[0, 1, 2], help="(default: 0 1 2)")
    option("--workers", type=int, default=2, help="processes (default: 2)")
    option("--out", type=Path, default="build/wavenet", help="(default: build/wavenet)")
    args = parser.parse_args(argv)
    tasks.check(parser, args.series, args.data)

    os.environ["PYTORCH_JIT"] = "0"  # for the workers
    runner = search.Search(args.data, args.out, args.seeds)
    with ProcessPoolExecutor(args.workers, multiprocessing.get_context("spawn")) as pool:
        centred = dict(zip(args.series, pool.map(runner.centres, args.series), strict=True))
        jobs = [
            (seed, series, graph, centred[series])
            for seed, series, graph in product(args.seeds, args.series, GRAPHS)
        ]
        runs = pool.map(partial(measure, data=args.data, out=args.out), jobs)
        results = list(tqdm(runs, total=len(jobs), unit="run"))
    errors = np.reshape([run["test"] for run in results], (len(args.seeds), -1, len(GRAPHS)))
    steps = [run["steps"] for run in results]
    print(table(errors, args.series))
    print(f"\nRuns took {min(steps)} to {max(steps)} steps, of at most {MAX_CHECKS * CHECK}.")


if __name__ == "__main__":
    main()
