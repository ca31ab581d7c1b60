"""Rivals for experiments: those of the paper, and a running kNN. All run as plain tensor code."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchgl._core.checks import inputs
from torchgl._core.checks.arguments import positive
from torchgl._core.options import MAX_PAIRS
from torchgl._core.pairs import Pairs
from torchgl._core.precision import state_dtype
from torchgl._core.simple import SimpleLayer, SimpleOptions
from torchgl._core.state.layout import Buffer, Buffers
from torchgl._smooth import methods, state
from torchgl._smooth.layer import SmoothLayer
from torchgl._smooth.options import SmoothOptions
from torchgl._smooth.tensor import step

__all__ = ["OnlineDPG", "OnlinePG", "RunningKNN", "padmm"]


class _Baseline(SmoothLayer):
    def __init__(
        self,
        num_nodes: int,
        *,
        alpha: float,
        beta: float,
        forgetting: float = 2e-3,
        debias: bool = True,
        standardize: bool = False,
        iterations: int = 1,
        sparse: bool | Literal["padded"] = True,
        track_in_eval: bool = False,
        check_input: bool = True,
        max_pairs: float = MAX_PAIRS,
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        alpha = positive("alpha", alpha)
        options = SmoothOptions(
            num_nodes=num_nodes,
            alpha=alpha,
            beta=beta,
            forgetting=forgetting,
            debias=debias,
            standardize=standardize,
            iterations=iterations,
            sparse=sparse,
            check_input=check_input,
            max_pairs=max_pairs,
        )
        super().__init__(options, None, track_in_eval, device, dtype)


class OnlinePG(_Baseline):
    """Online proximal gradient, with the options and methods of `OPADMM` at fixed α and β.

    From w = 0, each iteration is

        w ← max(0, w - η (2βw - α Sᵀ(1 / Sw) + 2z)),  1 / η = 2β + 2α (N - 1) / min(Sw)².

    It needs about 50 iterations in float64 to reach weights of the right size, and again when a
    node joins.

    References:
        It is a baseline in the paper that `OPADMM` is from, which cites its origin.
    """

    _method = methods.PRIMAL


class OnlineDPG(_Baseline):
    """Online dual proximal gradient, with the options and methods of `OPADMM` at fixed α and β.

    With w(μ) = max(0, Sᵀμ - 2z) / (2β) and L = (N - 1) / β, each iteration from μ = 0 is

        y = S w(μ) - Lμ,  v = (y + √(y² + 4αL)) / 2,  μ ← μ - (S w(μ) - v) / L.

    References:
        It is a baseline in the paper that `OPADMM` is from, which cites its origin.
    """

    _method = methods.DUAL


class RunningKNN(SimpleLayer, code=5):
    """Join each node to its k most correlated, in a layer that is called like `OPADMM`.

    With u the readings in running standard scores, a pair's score is |2 E uᵢuⱼ| / E (uᵢ² + uⱼ²),
    which estimates the size of their correlation, divided by its cost if there is one. A pair that
    is among the best k at either end is an edge, with its score as the weight. This is the usual
    symmetric kNN graph, in which a node may have more than k edges. So each step chooses k, from 1
    to `avg_degree`, to bring the mean degree nearest to `avg_degree`. A node that has no score,
    such as one that was never read, has no edges and does not count in that mean.

    As in any plain kNN, a pair counts fully from its first shared readings, so a sensor that has
    just joined can be a hub.

    A step takes time and memory in N², even with candidates. The gradient reaches only the cost.

    Args:
        num_nodes: The number of nodes, N.
        candidates: An `edge_index` of the pairs that may be edges.
        track_in_eval: Let `forward` go on learning in eval mode.
        device: The device of the state.
        dtype: The dtype of the state, which is never less than float32.
        options: `avg_degree`, the mean degree to aim at, is an integer and 8 by default.
            `forgetting`, `robust`, `detrend`, `period`, `num_streams`, `pool_ranks`, `sparse`,
            `check_input` and `max_pairs` are as in `OPADMM`. All go by keyword.

    Example:
        >>> a, b = torch.arange(100.0).sin(), torch.arange(100.0).cos()
        >>> layer = RunningKNN(num_nodes=4, avg_degree=1)
        >>> layer.update(torch.stack([a, b, 10 * a + 50, -b], 1))
        >>> layer.graph()[0]
        tensor([[0, 1, 2, 3],
                [2, 3, 0, 1]])
    """

    # B stands for the streams, N for the nodes, P for the pairs and F for the features.
    _statistics = (
        Buffer("_count", "BNF", torch.int64, least=0),
        Buffer("_mean", "BNF"),
        Buffer("_variance", "BNF", least=0),
        Buffer("_squares", "BP", least=0),  # faded sums of both ends' squared standard scores
        Buffer("_products", "BP"),  # and of their products
    )

    @staticmethod
    def _observe(
        state: Buffers, options: SimpleOptions, pairs: Pairs, x: Tensor, has: Tensor
    ) -> None:
        count = state["_count"].add_(has).clamp(min=1).to(x.dtype)
        share = count.reciprocal().clamp(min=options.forgetting) * has
        deviation = (x - state["_mean"]) * has
        state["_mean"].add_(share * deviation)
        variance = state["_variance"].add_(share * deviation.square()).mul_(1 - share)
        u = torch.where(variance > 0, (1 - share) * deviation / variance.sqrt(), 0)

        first, second = pairs.index()
        both = has[..., first, :] & has[..., second, :]
        a = u[..., first, :] * both
        b = u[..., second, :] * both
        state["_squares"].mul_(1 - options.forgetting).add_((a * a + b * b).sum(-1))
        state["_products"].mul_(1 - options.forgetting).add_((2 * a * b).sum(-1))

    @staticmethod
    def _weights(state: Buffers, options: SimpleOptions, pairs: Pairs, cost: Tensor) -> Tensor:
        """Correlation over cost, for the pairs that are among the best k at either end."""
        first, second = pairs.index()
        score: Tensor = (state["_products"] / state["_squares"]).nan_to_num(0).abs() / cost
        streams = score.shape[:-1]
        n = options.num_nodes
        max_k = min(options.avg_degree, n - 1)

        matrix = score.new_zeros(*streams, n, n)
        matrix[..., first, second] = matrix[..., second, first] = score.detach()
        best_scores, best = matrix.topk(max_k)
        order = torch.arange(max_k, device=score.device).expand_as(best)
        ranks = best.new_full(matrix.shape, max_k).scatter(-1, best, order)  # 0 for a node's best
        rank = ranks[..., first, second].minimum(ranks[..., second, first])

        counts = rank.new_zeros(*streams, max_k + 1).scatter_add(-1, rank, (score > 0).long())
        degree_sums = 2 * counts[..., :max_k].cumsum(-1)  # for each k
        wanted = options.avg_degree * (best_scores[..., :1] > 0).sum(-2)
        k = 1 + (degree_sums - wanted).abs().argmin(-1, keepdim=True)
        return score * (rank < k)


def padmm(
    z: Tensor | np.ndarray,
    *,
    alpha: float,
    beta: float,
    rho: float,
    iterations: int,
    tau1: float | None = None,
    tau2: float | None = None,
) -> Tensor:
    """Batch proximal ADMM: w after `iterations` of the layer's fixed step on one z, from zero.

    Args:
        z: As in `torchgl.solve`. No gradient reaches it.
        alpha: α.
        beta: β.
        rho: The penalty.
        iterations: How many to run.
        tau1: The step of w, as in `OPADMM`.
        tau2: The step of v, likewise.

    Returns:
        A weight for each distance.
    """
    z = inputs.as_distances(z)
    n = inputs.count_nodes(z)
    alpha = positive("alpha", alpha)
    rho = positive("rho", rho)
    options = SmoothOptions(
        num_nodes=n, alpha=alpha, beta=beta, rho=rho, tau1=tau1, tau2=tau2, iterations=iterations
    ).validated()
    layout = state.describe(options, None)
    pairs = Pairs(n, None, z.device)
    buffers = layout.allocate(z.device, state_dtype(z.dtype))
    layout.reset(buffers)
    s = state.view(buffers)
    s.distances.z.copy_(z.detach())
    s.solver.live.copy_(pairs.least(s.distances.z).isfinite())
    step.iterate(s, options, pairs, s.distances.z, options.num_iterations)
    return s.solver.w.to(z.dtype)
