"""The methods that the paper compares with, for experiments. All run as plain tensor code."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchgl._core import inputs
from torchgl._core.arguments import positive
from torchgl._core.options import MAX_PAIRS
from torchgl._core.pairs import Pairs
from torchgl._core.ranges import state_dtype
from torchgl._smooth import methods, state
from torchgl._smooth.layer import SmoothLayer
from torchgl._smooth.options import SmoothOptions
from torchgl._smooth.tensor import step

__all__ = ["OnlineDPG", "OnlinePG", "padmm"]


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
    checked = SmoothOptions(
        num_nodes=n, alpha=alpha, beta=beta, rho=rho, tau1=tau1, tau2=tau2, iterations=iterations
    ).checked()
    layout = state.describe(checked, None)
    pairs = Pairs(n, None, z.device)
    layout.reset(buffers := layout.allocate(z.device, state_dtype(z.dtype)))
    s = state.view(buffers)
    s.solver.live.copy_(pairs.least(s.distances.z.copy_(z.detach())).isfinite())
    step.iterate(s, checked, pairs, s.distances.z, checked.num_iterations)
    return s.solver.w.to(z.dtype)
