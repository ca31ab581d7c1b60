"""The methods that the paper compares with, for experiments. All run as plain tensor code."""

import numpy as np
import torch
from torch import Tensor

from torchgl import _inputs, _settings, _state
from torchgl._portable import Portable, make_pairs
from torchgl._tracker import Tracker

__all__ = ["OnlineDPG", "OnlinePG", "padmm"]


class _Baseline(Tracker):
    _method: int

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
        sparse: bool = True,
        track_in_eval: bool = False,
        check_input: bool = True,
        max_pairs: float = _settings.MAX_PAIRS,
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        cfg = _settings.resolve(
            num_nodes,
            alpha=_settings.positive("alpha", alpha),
            beta=beta,
            forgetting=forgetting,
            debias=debias,
            standardize=standardize,
            iterations=iterations,
            method=self._method,
        )
        super().__init__(cfg, sparse, track_in_eval, check_input, device, dtype, max_pairs, None)


class OnlinePG(_Baseline):
    """Online proximal gradient, with the options and methods of `OPADMM` at fixed α and β.

    From w = 0, each iteration is

        w ← max(0, w - η (2βw - α Sᵀ(1 / Sw) + 2z)),  1 / η = 2β + 2α (N - 1) / min(Sw)².
    """

    _method = _settings.PG


class OnlineDPG(_Baseline):
    """Online dual proximal gradient, with the options and methods of `OPADMM` at fixed α and β.

    With w(μ) = max(0, Sᵀμ - 2z) / (2β) and L = (N - 1) / β, each iteration from μ = 0 is

        y = S w(μ) - Lμ,  v = (y + √(y² + 4αL)) / 2,  μ ← μ - (S w(μ) - v) / L.
    """

    _method = _settings.DPG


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

    `z` is as in `torchgl.solve`, but detached. The other arguments are as in `OPADMM`.
    """
    z = _inputs.as_distances(z)
    n = _inputs.count_nodes(z)
    alpha, rho = _settings.positive("alpha", alpha), _settings.positive("rho", rho)
    cfg = _settings.resolve(
        n, alpha=alpha, beta=beta, rho=rho, tau1=tau1, tau2=tau2, iterations=iterations
    )
    state = _state.allocate(cfg, z.device, _state.state_dtype(z.dtype))
    pairs = make_pairs(n, None, z.device)
    _state.reset(state, cfg)
    state.z.copy_(z.detach())
    state.live.copy_(pairs.least(state.z).isfinite())
    solver = Portable(state, cfg, pairs)
    for _ in range(cfg.iterations):
        solver.iterate(state)
    return state.w.to(z.dtype)
