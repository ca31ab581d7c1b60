"""How well `candidates="auto"` finds a known graph, and how its time and memory grow with N."""

import argparse
import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from scipy import sparse
from scipy.spatial import KDTree
from torch import Tensor

from torchgl import OPADMM, synthetic

Signals = Callable[[int], Tensor]
NEIGHBOURS, BLOCK = 7, 32  # made symmetric, the degree is about 8


def nearest_graph(points: np.ndarray) -> sparse.csr_array:
    n = len(points)
    col = KDTree(points).query(points, NEIGHBOURS + 1)[1][:, 1:].ravel()
    graph = sparse.csr_array(
        (np.ones(len(col), np.float32), (np.arange(n).repeat(NEIGHBOURS), col)), (n, n)
    )
    return graph.maximum(graph.T)


def diffused(graph: sparse.csr_array, rng: np.random.Generator) -> Signals:
    """White noise, twice averaged over each node and its neighbours, with a little more added."""
    looped = graph + sparse.eye_array(graph.shape[0], dtype=np.float32)
    mean = sparse.diags_array(1 / looped.sum(1)) @ looped

    def draw(steps: int) -> Tensor:
        white = rng.standard_normal((2, graph.shape[0], steps), np.float32)
        return torch.from_numpy((mean @ (mean @ white[0]) + 0.03 * white[1]).T.copy())

    return draw


def gaussian(graph: sparse.csr_array, rng: np.random.Generator) -> Signals:
    """The paper's signals, which take a dense matrix to make."""
    generator = torch.Generator().manual_seed(int(rng.integers(2**31)))
    return lambda steps: synthetic.smooth_signals(
        graph.toarray(), steps, generator=generator
    ).float()


def f_score(layer: OPADMM, truth: sparse.csr_array) -> float:
    row, col = layer.graph()[0].cpu().numpy()
    return float(2 * truth[row, col].sum() / (len(row) + truth.nnz))


def recovery(kind: Callable[..., Signals], moved: float, missing: float, device: str) -> str:
    """F-scores on 2,000 nodes: after 1,000 steps, and 500 and 2,000 steps after some are moved."""
    rng, n, cells = np.random.default_rng(0), 2000, []
    points = rng.random((n, 2))
    layers = [OPADMM(n).to(device), OPADMM(n, candidates="auto").to(device)]
    for lengths in ([1000], [500, 1500]):
        truth = nearest_graph(points)
        xs = kind(truth, rng)(sum(lengths))
        xs[torch.from_numpy(rng.random(xs.shape) < missing)] = torch.nan
        for block in xs.to(device).split_with_sizes(lengths):
            for layer in layers:
                layer.update(block)
            cells.append(", ".join(f"{f_score(layer, truth):.3f}" for layer in layers))
        points[: int(moved * n)] = rng.random((int(moved * n), 2))
    return f"| {kind.__name__} | {moved:.0%} | {missing:.0%} | {' | '.join(cells)} |"


def growth(n: int, steps: int, device: str) -> tuple[float, float, float, float]:
    """Seconds a step and node after step 128, the process's peak GB, the degree and the F-score."""
    rng = np.random.default_rng(0)
    truth = nearest_graph(rng.random((n, 2)))
    draw, layer, seconds = diffused(truth, rng), OPADMM(n, candidates="auto", device=device), []
    for _ in range(steps // BLOCK):
        xs = draw(BLOCK).to(device)
        start = time.perf_counter()
        for x in xs:
            weights = layer(x)[1]
        seconds.append((time.perf_counter() - start) / BLOCK / n)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return float(np.mean(seconds[128 // BLOCK :])), peak, len(weights) / n, f_score(layer, truth)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="*", default=[10_000, 100_000, 1_000_000])
    parser.add_argument("--steps", type=int, default=192, help="above 128 (default: 192)")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    args = parser.parse_args()
    print(
        "| nodes | step | a step and node | peak memory | degree | F-score |\n" + "| --- " * 6 + "|"
    )
    first = None
    for n in args.nodes:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            each, peak, degree, score = fresh.submit(growth, n, args.steps, args.device).result()
        first = first or each
        times = f"{1e3 * each * n:,.0f} ms | {1e6 * each:.2f} µs, {each / first:.1f}×"
        print(f"| {n:,} | {times} | {peak:.2f} GB | {degree:.2f} | {score:.3f} |", flush=True)

    print(
        "\n| signal | moved | missing | before | 500 after | 2,000 after |\n" + "| --- " * 6 + "|"
    )
    for case in [(gaussian, 0.2, 0), (gaussian, 1, 0), (diffused, 1, 0), (diffused, 0.2, 0.2)]:
        print(recovery(*case, args.device), flush=True)


if __name__ == "__main__":
    main()
