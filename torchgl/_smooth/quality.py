"""How good an iterate is, without solving the problem."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchgl._core.pairs import Pairs
from torchgl._smooth.state import Solver, State, streams
from torchgl._smooth.tensor.distances import with_cost


class Quality(NamedTuple):
    """Sums and norms are over the nodes that take part. One without an edge makes two infinite."""

    objective: float  # 2 zᵀw + β ‖w‖² - α Σ log Sw
    residual: float  # ‖Sw - v‖
    gap: float  # the objective less the dual's at μ = α / v; at least β ‖w - minimiser‖²


def measure(s: State[Tensor], candidates: Tensor | None, cost: Tensor | None) -> Quality:
    """The quality of all the streams, taken as one graph."""
    seen = s.distances.z if cost is None else with_cost(s.distances.z, cost)
    parts = zip(streams(s), seen.view(-1, seen.shape[-1]), strict=True)
    by_stream = [_measure(stream.solver, z, candidates) for stream, z in parts]
    objectives, residuals, gaps = zip(*by_stream, strict=True)
    return Quality(sum(objectives), math.hypot(*residuals), sum(gaps))


def _measure(s: Solver[Tensor], z: Tensor, candidates: Tensor | None) -> Quality:
    """Evaluate in float64. The gap is a sum of terms that are each at least 0, so none cancels."""
    w, z, v, alpha, beta = (t.cpu().double() for t in (s.w, z, s.v, s.alpha, s.beta))
    pairs = Pairs(len(v), candidates, s.w.device).to(w.device)
    live = s.live.cpu()
    d = pairs.degrees(w)
    edges = w > 0
    objective = 2 * z[edges] @ w[edges] + beta * w @ w - alpha * d[live].log().sum()

    slack = pairs.spread(torch.where(live, alpha / v, -torch.inf)) - 2 * z
    excess = (d / v - 1)[live]
    gap = (
        beta * (w - slack.clamp(min=0) / (2 * beta)).square().sum()
        - slack[edges].clamp(max=0) @ w[edges]
        + alpha * (excess - excess.log1p()).sum()
    )
    return Quality(float(objective), float((d - v).norm()), float(gap))
