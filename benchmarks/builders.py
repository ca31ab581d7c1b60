"""Time the graph builders against a brute-force kNN, and `OPADMM.graph(cost)` against its steps.

The rival is `torch.cdist` and `topk` in float32, on 1,024 rows at a time. All aim at 10 neighbours.
Tables are ten Gaussian clusters of unequal density, and clouds are points on a torus. The peak is
the growth of a fresh process's memory.
"""

import argparse
import multiprocessing
import resource
import warnings
from collections.abc import Callable
from functools import partial
from statistics import median
from timeit import timeit

import torch
from torch import Tensor

from benchmarks.helpers.tables import markdown
from benchmarks.helpers.timing import signals
from torchgl import OPADMM, learn_graph, weighted_knn_graph

K = 10
CASES = {  # graphs, nodes in each, and features
    "10,000 × 50": (1, 10_000, 50),
    "32 clouds of 1,024 × 3": (32, 1024, 3),
    "60,000 × 50": (1, 60_000, 50),
}


def points(graphs: int, n: int, features: int) -> tuple[Tensor, Tensor]:
    """The rows, and their `batch`."""
    torch.manual_seed(0)
    batch = torch.arange(graphs).repeat_interleave(n)
    if features == 3:
        around, across = 2 * torch.pi * torch.rand(2, graphs * n)
        radius = 2 + across.cos()
        return torch.stack([radius * around.cos(), radius * around.sin(), across.sin()], 1), batch
    cluster = torch.randint(10, (graphs * n,))
    noise = torch.randn(graphs * n, features) * torch.linspace(0.7, 1.3, 10)[cluster, None]
    return torch.randn(10, features)[cluster] + noise, batch


def brute_force(x: Tensor, batch: Tensor) -> list[Tensor]:
    return [
        torch.cdist(rows, graph).topk(K + 1, largest=False).indices
        for graph in torch.split_with_sizes(x, batch.bincount().tolist())
        for rows in torch.split(graph, 1024)
    ]


BUILDERS: dict[str, Callable[[Tensor, Tensor], object]] = {
    "kNN": brute_force,
    "weighted_knn_graph": lambda x, batch: weighted_knn_graph(x, K, batch),
    "learn_graph": lambda x, batch: learn_graph(x, avg_degree=K, batch=batch),
}


def peak(name: str, case: str) -> float:
    """In MB."""
    warnings.simplefilter("ignore")  # of islands
    x, batch = points(*CASES[case])
    BUILDERS[name](x[:500], batch[:500])
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    BUILDERS[name](x, batch)
    return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


def row(case: str, rounds: int, memory: bool) -> list[str]:
    x, batch = points(*CASES[case])
    for build in BUILDERS.values():
        build(x[:500], batch[:500])
    times = [
        {name: timeit(partial(build, x, batch), number=1) for name, build in BUILDERS.items()}
        for _ in range(rounds)
    ]
    cells = [case, f"{median(one['kNN'] for one in times):.2f} s"]
    for name in list(BUILDERS)[1:]:
        cell = f"{median(one[name] / one['kNN'] for one in times):.1f}×"
        if memory:
            with multiprocessing.get_context("forkserver").Pool(1) as pool:
                cell += f", {pool.apply(peak, (name, case)):.0f} MB"
        cells.append(cell)
    return cells


def training_step(kind: str, n: int = 1000) -> str:
    """`graph(cost)` with its backward pass."""
    layer, xs = OPADMM(n), signals(kind, 600, n)
    layer.update(xs[:500])
    cost = (0.1 * torch.randn(len(layer.z))).exp().requires_grad_()

    def solve() -> None:
        torch.autograd.grad(layer.graph(cost)[1].square().sum(), cost)

    seconds = median(timeit(solve, number=1) for _ in range(15))
    step = median(timeit(partial(layer, x), number=1) for x in xs[500:])
    return f"graph(cost) on {n:,} nodes, {kind}: {1e3 * seconds:.0f} ms, {seconds / step:.0f} steps"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="without 60,000 rows and the peaks")
    quick = parser.parse_args(argv).quick
    warnings.simplefilter("ignore")
    cases = list(CASES)[:2] if quick else CASES
    rows = [row(case, 3, memory=not quick) for case in cases]
    print(markdown(["points", *BUILDERS], rows))
    for kind in ("smooth", "noise"):
        print(training_step(kind))


if __name__ == "__main__":
    main()
