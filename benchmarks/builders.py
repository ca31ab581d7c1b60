"""Time the graph builders against a plain search, and `OPADMM.graph(cost)` against its steps.

On tables the rival is `torch.cdist` and `topk` in float32, on 1,024 rows at a time. On large clouds
it is the build and the query of SciPy's k-d tree, with as many threads as torch has. All aim at 10
neighbours. Tables are ten Gaussian clusters of unequal density, and clouds are points on a torus.
The peak is that of a fresh process, with Python and torch in it.
"""

import argparse
import multiprocessing
import resource
import warnings
from collections.abc import Callable
from functools import partial
from statistics import median
from timeit import timeit
from typing import Any, NamedTuple

import torch
from scipy.spatial import cKDTree
from torch import Tensor

from benchmarks.helpers.tables import markdown
from benchmarks.helpers.timing import signals
from torchgl import OPADMM, learn_graph, weighted_knn_graph

K = 10


class Case(NamedTuple):
    graphs: int
    nodes: int  # in each graph
    features: int
    rival: str


CASES = {
    "10,000 × 50": Case(1, 10_000, 50, "brute force"),
    "32 clouds of 1,024 × 3": Case(32, 1024, 3, "brute force"),
    "60,000 × 50": Case(1, 60_000, 50, "brute force"),
    "50,000 × 3": Case(1, 50_000, 3, "k-d tree"),
    "1,000,000 × 3": Case(1, 1_000_000, 3, "k-d tree"),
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


def tree_search(x: Tensor, batch: Tensor) -> Any:
    rows = x.numpy()
    return cKDTree(rows).query(rows, K + 1, workers=torch.get_num_threads())


Builder = Callable[[Tensor, Tensor], object]
RIVALS: dict[str, Builder] = {"brute force": brute_force, "k-d tree": tree_search}
BUILDERS: dict[str, Builder] = {
    "weighted_knn_graph": lambda x, batch: weighted_knn_graph(x, K, batch),
    "learn_graph": lambda x, batch: learn_graph(x, avg_degree=K, batch=batch),
}


def peak(name: str, case: Case) -> float:
    """In GB."""
    warnings.simplefilter("ignore")  # of islands
    BUILDERS[name](*points(case.graphs, case.nodes, case.features))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def row(case: Case, memory: bool) -> list[str]:
    rounds = 1 if case.nodes > 50_000 else 3
    x, batch = points(case.graphs, case.nodes, case.features)
    builders = {"rival": RIVALS[case.rival], **BUILDERS}
    for build in builders.values():
        build(x[:3000], batch[:3000])
    times = [
        {name: timeit(partial(build, x, batch), number=1) for name, build in builders.items()}
        for _ in range(rounds)
    ]
    cells = [f"{case.rival}, {median(one['rival'] for one in times):.2f} s"]
    for name in BUILDERS:
        cell = f"{median(one[name] / one['rival'] for one in times):.1f}×"
        if memory:
            with multiprocessing.get_context("forkserver").Pool(1) as pool:
                cell += f", {pool.apply(peak, (name, case)):.1f} GB"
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
    parser.add_argument("--quick", action="store_true", help="two small cases, with no peaks")
    quick = parser.parse_args(argv).quick
    warnings.simplefilter("ignore")
    names = list(CASES)[:2] if quick else CASES
    rows = [[name, *row(CASES[name], memory=not quick)] for name in names]
    print(markdown(["points", "search", *BUILDERS], rows))
    for kind in ("smooth", "noise"):
        print(training_step(kind))


if __name__ == "__main__":
    main()
