"""What the paper leaves to a grid search: α and β, the starting point and the step sizes.

docs/method.md gives the reasons. Throughout, θ = √(αβ) sets the number of edges, α / β only scales
their weights, and μ = α / v is the dual variable.

Scalars are set with `[...] =`, as torch.compile drops a `copy_` into a float64 scalar on the CPU.
"""

import math

import torch
from torch import Tensor

from torchgl._portable.pairs import Pairs
from torchgl._settings import (
    K_DECAY,
    MAX_CORRECTION,
    MAX_DRIFT,
    MAX_RHO_SCALE,
    MIN_THETA,
    MIN_TRUST,
    MISS_NOISE,
    RHO_SCALE,
    RHO_SHARE,
    Settings,
)
from torchgl._state import State


def retune(s: State[Tensor], cfg: Settings, pairs: Pairs) -> Tensor:
    """Renew α and β for the new z, and move each node's μ as far as its nearest distance moved.

    Return the median nearest distance.
    """
    nearest = pairs.least(torch.where(s.z > 0, s.z, math.inf)).nan_to_num(posinf=0)
    live = nearest > 0
    known, typical = live & s.live, _median(nearest, live)
    theta = old_theta = _theta(s)
    if cfg.avg_degree:
        theta = _choose_theta(s, cfg, nearest, typical, known)

    drift = s.alpha / s.v / _guess_mu(s.nearest, old_theta, s.k)
    mu = _guess_mu(nearest, theta, s.k) * torch.where(
        known, drift.clamp(1 / MAX_DRIFT, MAX_DRIFT), 1
    )
    if cfg.avg_degree:  # the α at which v averages 1
        alpha = theta * (live.sum(0) / torch.where(live, theta / mu, 0).sum(0))
        beta = (theta * (theta / alpha)).clamp(max=torch.finfo(alpha.dtype).max / 4)
        s.alpha[...] = torch.where(live.any(0), alpha, s.alpha)
        s.beta[...] = torch.where(live.any(0), beta, s.beta)

    started = known if cfg.rho else live  # fixed steps start from zero
    s.v.copy_(torch.where(started, s.alpha / mu, 0))
    s.lam.copy_(torch.where(started, -mu, 0))
    s.nearest.copy_(nearest)
    s.live.copy_(live)
    return typical


def step_sizes(
    s: State[Tensor], cfg: Settings, pairs: Pairs
) -> tuple[Tensor | float, Tensor | float, Tensor | float]:
    """ρ, τ₁ and τ₂: the given ones, or ρ and τ₂ for each node and τ₁ for each pair."""
    if cfg.rho:
        return cfg.rho, cfg.tau1, cfg.tau2
    theta, v = _theta(s), torch.where(s.live, s.v, 1)
    scale = (RHO_SHARE * s.alpha / v).clamp(RHO_SCALE * theta, MAX_RHO_SCALE * theta)
    info = torch.finfo(v.dtype)
    rho = (scale / (s.k.sqrt() * v)).clamp(max=info.max * info.eps)
    return rho, 1 / pairs.spread(rho * s.k), 1 / rho


def count_edges(s: State[Tensor], pairs: Pairs) -> None:
    """Let k rise with a node's edges at once, and fall slowly, so that steps cannot flip-flop."""
    edges = pairs.degrees((s.w > 0).to(s.w.dtype))
    s.k.copy_(torch.maximum(edges + 1, K_DECAY * s.k))


def _choose_theta(
    s: State[Tensor], cfg: Settings, nearest: Tensor, typical: Tensor, known: Tensor
) -> Tensor:
    farthest = s.z.nan_to_num(posinf=0).amax(0)

    # At first, suppose that the distance to the j-th neighbour grows as a power of j.
    ranks = max(1 + 2 * len(s.z) / cfg.num_nodes, 2)  # N, with all pairs
    power = ((farthest / typical).log() / math.log(ranks)).clamp(max=2)
    first = typical * cfg.avg_degree**power * (cfg.avg_degree * power / (1 + power)).sqrt()

    # Then follow the scale of the distances, and correct by the degree that was reached.
    followed = _theta(s) * _median(nearest / s.nearest, known) * _correction(s, cfg, known.any(0))

    theta = torch.where(known.any(0), followed, first)
    return theta.clamp(MIN_THETA * typical, math.sqrt(cfg.num_nodes - 1) * farthest)


def _correction(s: State[Tensor], cfg: Settings, running: Tensor) -> Tensor:
    """The factor on θ for the degree's miss. Between clusters the degree leaps with θ, so the
    gain falls while the miss changes sign, and recovers while it does not."""
    shortfall = cfg.avg_degree * s.live.sum(0).to(s.z.dtype) / (2 * s.edges)
    miss = shortfall.clamp(1 / MAX_CORRECTION, MAX_CORRECTION).log()
    repeated = miss * s.miss / (s.miss**2 + MISS_NOISE**2)
    trust = (s.trust * (1.05 + repeated / 2).clamp(0.5, 1.2)).clamp(MIN_TRUST, 1)
    s.miss[...] = torch.where(running, miss, s.miss)
    s.trust[...] = torch.where(running, trust, s.trust)
    return (cfg.degree_gain * trust * miss).exp()


def _theta(s: State[Tensor]) -> Tensor:
    return s.alpha.sqrt() * s.beta.sqrt()  # αβ itself can leave float32's range


def _guess_mu(nearest: Tensor, theta: Tensor, k: Tensor) -> Tensor:
    """The optimal μ of a node with k neighbours like itself, all at the nearest distance."""
    return (nearest + torch.hypot(nearest, 2 * theta / k.sqrt())) / 2


def _median(values: Tensor, among: Tensor) -> Tensor:
    """The lower median. `nanmedian` would read its count back from the device."""
    middle = (among.sum(0) - 1).clamp(min=0) // 2
    return torch.where(among, values, math.inf).sort(0).values.gather(0, middle[None])[0]
