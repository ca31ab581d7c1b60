"""Time `solve` against `gsp_learn_graph_log_degrees`, at 500 nodes and degree 8.

The rival needs `pip install scikit-learn` and `pip install --no-deps graph-structure-learning`.
It runs for the fewest iterations that bring it within 1e-6 of the minimiser.
"""

import bisect
from collections.abc import Callable
from functools import partial
from statistics import median
from timeit import timeit

import numpy as np
import torch
from graph_learn.smooth_learning import gsp_learn_graph_log_degrees
from scipy.spatial.distance import squareform

from benchmarks.helpers.timing import signals
from torchgl import OPADMM, solve

NODES, SAMPLES, ERROR, MOST_ITERATIONS = 500, 500, 1e-6, 16_384


def rival(z: np.ndarray, iterations: int, step: float, scale: float) -> np.ndarray:
    """w for α = β = 1. Its speed depends on `scale`, which changes β but not the answer."""
    W = gsp_learn_graph_log_degrees(
        z * scale, 1.0, scale**2, maxit=iterations, tol=0, step_size=step, edge_tol=0
    )
    return np.asarray(scale * squareform(W, checks=False))


def fewest_iterations(run: Callable[[int], np.ndarray], exact: np.ndarray, most: int) -> int | None:
    """By bisection; None if `most` are too few."""

    def enough(iterations: int) -> bool:
        return bool(np.linalg.norm(run(iterations) - exact) <= ERROR * np.linalg.norm(exact))

    return bisect.bisect_left(range(most), True, 1, key=enough) if enough(most) else None


def row(
    kind: str, settings: str, z: np.ndarray, run: Callable[[int], np.ndarray], count: int
) -> str:
    ours = partial(solve, z, alpha=1, beta=1)
    rounds = [(timeit(partial(run, count), number=1), timeit(ours, number=9) / 9) for _ in range(5)]
    times = " | ".join(f"{1e3 * median(column):.1f} ms" for column in zip(*rounds, strict=True))
    ratio = median(theirs / ours for theirs, ours in rounds)
    return f"| {kind} | {settings} | {count} | {times} | **{ratio:.0f}×** |"


def main() -> None:
    torch.manual_seed(0)
    print(
        "| signal | rival's settings | iterations | rival | `solve` | ratio |\n"
        + "| --- " * 6
        + "|"
    )
    for kind in ["smooth", "noise"]:
        layer = OPADMM(NODES, avg_degree=8, forgetting=0).double()
        layer.update(signals(kind, SAMPLES, NODES))
        z = (layer.z / (layer.alpha * layer.beta).sqrt()).numpy()
        exact = solve(z, alpha=1, beta=1).numpy()

        plain = partial(rival, z, step=0.5, scale=1)
        if (most := fewest_iterations(plain, exact, MOST_ITERATIONS)) is None:
            raise RuntimeError(f"the rival did not reach {ERROR} in {MOST_ITERATIONS} iterations")
        print(row(kind, "its defaults", z, plain, most), flush=True)

        best, settings = plain, "its defaults"
        for scale in [1, 2, 4, 8, 0.5, 0.25, 0.125]:
            run = partial(rival, z, step=0.99, scale=scale)
            if count := fewest_iterations(run, exact, most):
                best, settings, most = run, f"step 0.99, z scaled by {scale}", count
        print(row(kind, settings, z, best, most), flush=True)


if __name__ == "__main__":
    main()
