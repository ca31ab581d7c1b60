"""The speed of `PredictiveGraph` against a renewed correlation kNN graph, and its memory."""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch

from benchmarks.helpers.rivals import OnlineKNN
from benchmarks.helpers.timing import WARM_UP, seconds, signals
from torchgl import PredictiveGraph

ROUNDS, BLOCK, STEPS = 7, 256, 32


def measure(n: int, device: str) -> str:
    """The four take turns, and each figure is the median of the rounds' means."""
    xs = signals("smooth", WARM_UP + ROUNDS * BLOCK, n).to(device)
    xs[1:] += xs[:-1].roll(1, 1)
    layer, rival = PredictiveGraph(n, device=device), OnlineKNN(xs[:WARM_UP])
    layer.update(xs[:WARM_UP])
    rounds = [
        [
            np.mean(seconds(rival, block[:STEPS])),
            np.mean(seconds(layer, block[:STEPS])),
            seconds(layer.scan, block[None, :STEPS])[0] / STEPS,
            seconds(layer.update, block[None])[0] / BLOCK,
        ]
        for block in torch.split(xs[WARM_UP:], BLOCK)
    ]
    knn, step, scan, update = 1e3 * np.array(rounds).T
    cells = [f"{np.median(t):.2g} ms" for t in (knn, step)]
    cells += [f"{np.median(t / knn):.2f}" for t in (step, scan, update)]
    return f"| {n:,} | {' | '.join(cells)} |"


def on_a_list(n: int) -> str:
    """Each node follows one of its 16 candidates."""
    sources = torch.arange(n) + torch.arange(1, 17)[:, None]
    layer = PredictiveGraph(
        n, candidates=torch.stack([sources % n, torch.arange(n).expand(16, n)]).flatten(1)
    )
    xs = torch.randn(80, n)
    xs[1:] += xs[:-1].roll(-5, 1)
    layer.update(xs[:64])
    start = time.perf_counter()
    for x in xs[64:]:
        (source, target), _ = layer(x)
    step = (time.perf_counter() - start) / 16
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    found = ((source - target) % n == 5).sum() / n
    costs = f"{peak * 1024 / 1e9:.2f} GB, {1e3 * step:.0f} ms a step"
    return f"{n:,} nodes: {costs}, {found:.1%} of the links found"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", default=[100, 207, 1000, 4000])
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    args = parser.parse_args()
    torch.manual_seed(0)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        print(
            f"With 16 candidates a node, on the CPU, {pool.submit(on_a_list, 100_000).result()}\n"
        )
    print("| nodes | kNN | step | step over kNN | `scan` over kNN | `update` over kNN |")
    print("| --- " * 6 + "|")
    for n in args.nodes:
        print(measure(n, args.device), flush=True)


if __name__ == "__main__":
    main()
