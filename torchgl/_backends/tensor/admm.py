"""One iteration of proximal ADMM: Algorithm 1 of the paper, with the sign of v̄ corrected."""

import math
from typing import Any

import torch
from torch import Tensor

from torchgl._model.pairs import Pairs
from torchgl._model.state import Solver


def iterate(s: Solver[Tensor], pairs: Pairs, z: Tensor, rho: Any, tau1: Any, tau2: Any) -> None:
    """Update w, v and λ. `rho` and `tau2` may differ from node to node, and `tau1` by pair."""
    w, v, lam, alpha, beta, Sw = s.w, s.v, s.lam, s.alpha, s.beta, s.degrees

    price = torch.where(s.live, lam + rho * (Sw - v), math.inf)  # no edges for the others
    w_bar = w - tau1 * pairs.spread(price)
    w.copy_((w_bar - 2 * tau1 * z).clamp(min=0) / (2 * tau1 * beta + 1))
    Sw.copy_(pairs.degrees(w))

    v_bar = (1 - rho * tau2) * v + rho * tau2 * Sw + tau2 * lam
    v.copy_(torch.where(s.live, prox_log(v_bar, tau2 * alpha), 0))

    lam.add_(rho * (Sw - v))


def prox_log(x: Tensor, t: Tensor) -> Tensor:
    """(x + √(x² + 4t)) / 2, the prox of -t log, in a form that does not cancel for x < 0."""
    half = (x.abs() + torch.hypot(x, 2 * t.sqrt())) / 2
    return torch.where(x < 0, t / half, half)
