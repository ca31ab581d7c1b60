"""Everything that is measured on one case with one seed."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.paper.cases import PAPER, SAMPLES, TRACKING, Case, settled
from benchmarks.paper.grid import Grid
from torchgl import OPADMM, solve
from torchgl.baselines import OnlineDPG, OnlinePG

HORIZONS = np.unique(np.geomspace(10, SAMPLES, 21).round().astype(int))


class Trial(NamedTuple):
    f_score: float
    errors: dict[str, np.ndarray]  # by method: [measure, checked step]
    untouched: float
    fixed: dict[int, tuple[float, float]]  # by iterations: seconds a sample, and tracking error
    tuned: dict[int, tuple[float, float]]
    fitting: int  # the fewest fixed iterations that take as long as the default
    regret: np.ndarray | None  # at each of HORIZONS, on a static graph


def run(name: str, seed: int, folder: Path, noise_variance: float) -> Trial:
    torch.set_num_threads(1)
    case = Case(name, seed, folder, noise_variance)
    grid = Grid(case)
    best = grid.best(TRACKING)
    errors = {
        "PG": case.errors(OnlinePG),
        "DPG": case.errors(OnlineDPG),
        "fixed": np.stack([grid.errors(grid.best(m))[m] for m in (PAPER, TRACKING)]),
        "fixed for tracking": grid.errors(best),
        "default": case.errors(),
    }
    tuned = {
        k: (case.seconds(iterations=k), float(settled(case.errors(iterations=k))[TRACKING]))
        for k in (1, 3, 12)
    }

    def cost(iterations: int) -> float:
        return case.seconds(**Grid(case, iterations).options(best))

    one, twelve = cost(1), cost(12)
    fitting = max(1, math.ceil(1 + 11 * (tuned[12][0] - one) / (twelve - one)))
    fixed, point = {1: (one, float(settled(grid.errors(best))[TRACKING]))}, best
    for k in sorted({3, 12, fitting} - {1}):
        longer = Grid(case, k)
        starts = [(point[0] + shift, 0, t) for shift in (-4, 0, 4) for t in (0, point[2])]
        point = longer.best(TRACKING, starts)
        error = float(settled(longer.errors(point))[TRACKING])
        fixed[k] = case.seconds(**longer.options(point)), error

    static = len(case.xs) == SAMPLES
    regret = static_regret(case, grid.options((best[0], 0, 0))) if static else None
    return Trial(case.f_score, errors, case.untouched_error(), fixed, tuned, fitting, regret)


def static_regret(case: Case, steps: dict[str, float]) -> np.ndarray:
    """The paper's Σₖ fₖ(wₖ) + g(vₖ), less its minimum over one graph, at each of HORIZONS."""
    layer = OPADMM(case.num_nodes, **case.options, **steps)  # type: ignore[arg-type]
    theta, ends = case.options["alpha"], torch.triu_indices(case.num_nodes, case.num_nodes, 1)

    def cost(z: torch.Tensor, w: torch.Tensor, v: torch.Tensor) -> float:
        return float(2 * z @ w + theta * (w @ w - v.log().sum()))

    paid, total_z, regret = 0.0, torch.zeros_like(layer.z), []
    for p, x in enumerate(case.xs, 1):
        layer.update(x[None])
        paid += cost(layer.z, layer.w, layer.v)
        total_z += layer.z
        if p in HORIZONS:
            w = solve(total_z / p, alpha=theta, beta=theta)
            degrees = torch.zeros_like(layer.v).index_add_(0, ends.flatten(), w.repeat(2))
            regret.append(paid - p * cost(total_z / p, w, degrees))
    return np.array(regret)


def exponent(regret: np.ndarray) -> float:
    """The power of p that fits |regret| over the last nine tenths of the stream."""
    late = HORIZONS >= SAMPLES / 10
    return float(np.polyfit(np.log(HORIZONS[late]), np.log(np.abs(regret[late])), 1)[0])
