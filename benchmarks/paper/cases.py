"""The paper's nine problems, each with its α, β and exact answers."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from timeit import timeit
from typing import Any

import numpy as np
import scipy.io
import torch
from torch import Tensor

from torchgl import OPADMM, solve, synthetic

RANDOM: dict[str, Callable[[int], Tensor]] = {
    "Gaussian": synthetic.gaussian_graph,
    "Erdős–Rényi": synthetic.erdos_renyi_graph,
    "Attachment": synthetic.preferential_attachment_graph,
}
FILES = ["mesh1e1", "bcspwr03", "lshp_265"]
NAMES = [*(f"{model}, {kind}" for kind in ["static", "dynamic"] for model in RANDOM), *FILES]
NODES, SAMPLES = 100, 1000  # samples of each graph
EVERY = 10  # errors are taken after every tenth sample
PAPER, TRACKING = 0, 1  # the two measures, as rows of an array of errors


class Case:
    """A stream, the model's options, and the two targets at each checked step."""

    def __init__(self, name: str, seed: int, folder: Path, noise_variance: float) -> None:
        torch.manual_seed(seed * len(NAMES) + NAMES.index(name))
        model, _, kind = name.partition(", ")
        graphs = [RANDOM[model](NODES) if kind else read_graph(folder / f"{name}.mtx")]
        if kind == "dynamic":
            graphs.append(synthetic.resample_edges(graphs[0], share=0.1))
        parts = [
            synthetic.smooth_signals(g, SAMPLES, noise_variance=noise_variance) for g in graphs
        ]
        self.xs, self.num_nodes = torch.cat(parts), len(graphs[0])

        distances = [torch.pdist(part.T).square() / SAMPLES for part in parts]
        theta, self.f_score = best_theta(distances[0], graphs[0])
        model_options: dict[str, Any] = {"alpha": theta, "beta": theta, "dtype": torch.float64}
        memory = {"forgetting": 2e-3, "debias": False} if kind == "dynamic" else {"forgetting": 0}
        self.options = model_options | memory

        self.batch = [solve(z, alpha=theta, beta=theta) for z in distances]
        self.exact, layer = [], OPADMM(self.num_nodes, **self.options)
        for block in torch.split(self.xs, EVERY):
            layer.update(block)
            self.exact.append(solve(layer.z, alpha=theta, beta=theta))

    def errors(self, method: Any = OPADMM, **options: Any) -> np.ndarray:
        """Run a method. Row 0 is the distance to the batch solution, row 1 the tracking error."""
        layer, errors = method(self.num_nodes, **self.options, **options), []
        for k, (block, exact) in enumerate(
            zip(torch.split(self.xs, EVERY), self.exact, strict=True)
        ):
            layer.update(block)
            batch = self.batch[k * EVERY // SAMPLES]
            errors.append([float(layer.w.dist(batch)), float(layer.w.dist(exact) / exact.norm())])
        return np.array(errors).T

    def untouched_error(self) -> float:
        """The tracking error of a layer with no options, whose z, α and β are its own."""
        layer, errors = OPADMM(self.num_nodes), []
        for block in torch.split(self.xs, EVERY):
            layer.update(block)
            exact = solve(layer.z, alpha=layer.alpha, beta=layer.beta)
            errors.append(float(layer.w.dist(exact) / exact.norm()))
        return float(settled(np.array(errors)))

    def seconds(self, **options: Any) -> float:
        """The layer's time for one sample, without output: the least of three runs."""
        runs = [
            partial(OPADMM(self.num_nodes, **self.options, **options).update, self.xs)
            for _ in range(3)
        ]
        return min(timeit(run, number=1) for run in runs) / len(self.xs)


def settled(errors: np.ndarray) -> np.ndarray:
    """The means after the first fifth of the stream, along the last axis."""
    return np.asarray(errors[..., errors.shape[-1] // 5 :].mean(-1))


def read_graph(path: Path) -> Tensor:
    """Weights from a Matrix Market file: absolute values, without the diagonal."""
    return torch.tensor(scipy.io.mmread(path).toarray()).abs().double().fill_diagonal_(0)


def f_score(found: Tensor, true: Tensor) -> float:
    """The harmonic mean of precision and recall, for two masks of pairs."""
    return float(2 * (found & true).sum() / (found.sum() + true.sum()))


def best_theta(z: Tensor, graph: Tensor) -> tuple[float, float]:
    """The α = β with the best F-score, and that score.

    Only the product αβ decides which pairs are edges, so this line covers the whole plane. On
    trees the score levels off as αβ → 0, so scores within 0.01 tie, and the largest αβ wins.
    """
    true = graph[tuple(torch.triu_indices(len(graph), len(graph), 1))] > 0
    grid = float(z.median()) * 2 ** np.arange(2, -12.1, -0.125)
    scores = np.array([f_score(solve(z, alpha=theta, beta=theta) > 0, true) for theta in grid])
    best = int(np.argmax(scores >= scores.max() - 0.01))
    if best in (0, len(grid) - 1):
        raise RuntimeError(f"the best α = β, {grid[best]:.3g}, is on the edge of its grid")
    return float(grid[best]), float(scores[best])
