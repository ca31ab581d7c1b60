"""`LatentGraph` against the usual graphs on hidden states, in time and in a forecaster.

A time is that of a forward and a backward pass, from 32 windows' states to their weighted sums over
the graph. The graphs take turns, and each figure is the median of the rounds' ratios.

With --data, one small forecaster is trained with each graph on real series. It encodes each node's
window, builds a graph on those states, and sees each state beside its mean over the graph. Nothing
was tuned. Figures are the percent taken off the test RMSE of the same forecaster with no graph.
"""

import argparse
import copy
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from timeit import timeit

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from benchmarks.forecasting import tasks
from benchmarks.helpers.counting import Count
from benchmarks.helpers.tables import markdown, over_seeds, signed
from torchgl import LatentGraph

K, WIDTH, BATCH = 8, 32, 32
STEPS, CHECKS, RATE = 800, 8, 0.01  # of Adam; validations in all; the peak of its rate
SERIES = ("Los-loop", "Molene", "Beijing", "Hangzhou", "Europe", "Danube")

Graph = Callable[[Tensor], Tensor]  # from [B, N, F] to [B, N, N], whose rows sum to 1


def no_graph(h: Tensor) -> Tensor:
    return torch.eye(h.shape[1]).expand(len(h), -1, -1)


def nearest(h: Tensor) -> tuple[Tensor, Tensor]:
    """The distances to each node's K nearest, and those nodes."""
    distances, sources = torch.cdist(h, h).topk(K + 1, largest=False)
    return distances[..., 1:], sources[..., 1:]


def knn(h: Tensor) -> Tensor:
    _, sources = nearest(h.detach())
    return h.new_zeros(*h.shape[:2], h.shape[1]).scatter(2, sources, 1 / K)


def top_k_softmax(h: Tensor) -> Tensor:
    distances, sources = nearest(h)
    weights = (-distances.square() / WIDTH**0.5).softmax(2)
    return h.new_zeros(*h.shape[:2], h.shape[1]).scatter(2, sources, weights)


class Attention(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.query = nn.Linear(WIDTH, WIDTH)
        self.key = nn.Linear(WIDTH, WIDTH)

    def forward(self, h: Tensor) -> Tensor:
        return torch.softmax(self.query(h) @ self.key(h).mT / WIDTH**0.5, 2)


class Latent(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.graph = LatentGraph(K, dense=True)

    def forward(self, h: Tensor) -> Tensor:
        adjacency: Tensor = self.graph(h)
        return adjacency / adjacency.sum(2, keepdim=True)


GRAPHS: dict[str, Callable[[], Graph]] = {
    "no graph": lambda: no_graph,
    "kNN": lambda: knn,
    "top-k softmax": lambda: top_k_softmax,
    "full attention": Attention,
    "LatentGraph": Latent,
}


def both_passes(graph: Graph, h: Tensor) -> None:
    torch.autograd.grad((graph(h) @ h).square().sum(), h)


def speed(n: int, rounds: int) -> list[str]:
    torch.manual_seed(0)
    h = torch.randn(BATCH, n, WIDTH, requires_grad=True)
    rival, ours = (
        partial(both_passes, graph, h) for graph in (top_k_softmax, LatentGraph(K, dense=True))
    )
    times = [(timeit(rival, number=3) / 3, timeit(ours, number=3) / 3) for _ in range(rounds)]
    milliseconds = 1e3 * median(theirs for theirs, _ in times)
    ratio = median(our / theirs for theirs, our in times)
    return [str(n), f"{milliseconds:.1f} ms", f"{ratio:.2f}×"]


def launches() -> str:
    h = torch.empty(BATCH, 207, WIDTH, device="meta", requires_grad=True)
    layer = LatentGraph(K).to("meta")
    with Count() as forward:
        _, weights = layer(h)
    with Count() as backward:
        torch.autograd.grad(weights, [h, layer.log_scale], torch.empty_like(weights))
    return f"launches: {forward.launches} forward, {backward.launches} backward"


class Forecaster(nn.Module):
    def __init__(self, task: tasks.Task, make_graph: Callable[[], Graph]) -> None:
        super().__init__()
        self.embedding = nn.Parameter(0.1 * torch.randn(task.num_nodes, WIDTH))
        self.encoder = nn.Linear(tasks.WINDOW, WIDTH)
        self.head = nn.Sequential(
            nn.Linear(2 * WIDTH, WIDTH), nn.ReLU(), nn.Linear(WIDTH, task.horizon)
        )
        self.graph = make_graph()

    def forward(self, windows: Tensor) -> Tensor:
        h = (self.encoder(windows) + self.embedding).relu()
        change: Tensor = self.head(torch.cat([h, self.graph(h) @ h], 2))
        return windows[..., -1:] + change


@torch.no_grad()
def rmse(model: Forecaster, task: tasks.Task, steps: Tensor) -> float:
    misses = [model(task.windows[part]) - task.targets[part] for part in torch.split(steps, BATCH)]
    return float(torch.cat(misses).square().nanmean().sqrt())


def error_on_test(task: tasks.Task, name: str, seed: int) -> float:
    """At the point of training that validated best."""
    torch.manual_seed(seed)
    batches = torch.randint(len(task.train), (STEPS, BATCH))
    model = Forecaster(task, GRAPHS[name])
    optimizer = torch.optim.Adam(model.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, RATE, STEPS, cycle_momentum=False)
    checked = []
    for step, batch in enumerate(batches, 1):
        misses = model(task.windows[batch]) - task.targets[batch]
        optimizer.zero_grad()
        misses.nan_to_num().square().mean().backward()
        optimizer.step()
        schedule.step()
        if step % (STEPS // CHECKS) == 0:
            checked.append((rmse(model, task, task.validate), copy.deepcopy(model)))
    _, best = min(checked, key=lambda point: point[0])
    return rmse(best, task, task.test)


def forecasts(folder: Path, seeds: int) -> str:
    rows, means = [], []
    for series in tqdm(SERIES):
        task = tasks.load(series, folder, 0)
        errors = np.array(
            [[error_on_test(task, name, seed) for seed in range(seeds)] for name in GRAPHS]
        )
        gains = 100 * (1 - errors[1:] / errors[0])
        rows.append([series, *map(over_seeds, gains)])
        means.append(gains.mean(1))
    rows.append(["mean", *map(signed, np.mean(means, 0))])
    return markdown(["series", *list(GRAPHS)[1:]], rows)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the series; see docs/data.md")
    parser.add_argument("--seeds", type=int, default=3, help="runs of each (default: 3)")
    args = parser.parse_args(argv)
    if args.data:
        tasks.check(parser, list(SERIES), args.data)
        print(forecasts(args.data, args.seeds))
    else:
        print(
            markdown(["nodes", "top-k softmax", "LatentGraph"], [speed(n, 40) for n in (37, 207)])
        )
        print(launches())


if __name__ == "__main__":
    main()
