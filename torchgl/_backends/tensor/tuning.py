"""What the paper leaves to a grid search: α and β, the starting point and the step sizes.

docs/method.md gives the reasons. Throughout, θ = √(αβ) sets the number of edges, α / β only scales
their weights, and μ = α / v is the dual variable.

Scalars are set with `[...] =`, as torch.compile drops a `copy_` into a float64 scalar on the CPU.
"""

import math

import torch
from torch import Tensor

from torchgl._backends.constants import (
    DEGREE_GAIN,
    ERROR_NOISE,
    K_DECAY,
    MAX_CORRECTION,
    MAX_DRIFT,
    MAX_RHO_SCALE,
    MIN_GAIN_SHARE,
    MIN_THETA,
    RHO_SCALE,
    RHO_SHARE,
)
from torchgl._model.options import TUNED_ITERATIONS, SmoothOptions
from torchgl._model.pairs import Pairs
from torchgl._model.state import Solver, Tuning


def retune(
    s: Solver[Tensor], t: Tuning[Tensor], options: SmoothOptions, pairs: Pairs, z: Tensor
) -> Tensor:
    """Renew α and β for the new z, and move each node's μ as far as its nearest distance moved.

    Return the median nearest distance.
    """
    nearest = pairs.least(torch.where(z > 0, z, math.inf)).nan_to_num(posinf=0)
    live = nearest > 0
    known, typical = live & s.live, _median(nearest, live)
    theta = old_theta = _theta(s)
    if options.avg_degree is not None:
        theta = _choose_theta(s, t, options, z, nearest, typical, known)

    drift = s.alpha / s.v / _guess_mu(t.nearest, old_theta, t.edge_bound)
    mu = _guess_mu(nearest, theta, t.edge_bound) * torch.where(
        known, drift.clamp(1 / MAX_DRIFT, MAX_DRIFT), 1
    )
    if options.avg_degree is not None:  # the α at which v averages 1
        alpha = theta * (live.sum(0) / torch.where(live, theta / mu, 0).sum(0))
        beta = (theta * (theta / alpha)).clamp(max=torch.finfo(alpha.dtype).max / 4)
        s.alpha[...] = torch.where(live.any(0), alpha, s.alpha)
        s.beta[...] = torch.where(live.any(0), beta, s.beta)

    started = live if options.rho is None else known  # fixed steps start from zero
    s.v.copy_(torch.where(started, s.alpha / mu, 0))
    s.lam.copy_(torch.where(started, -mu, 0))
    t.nearest.copy_(nearest)
    s.live.copy_(live)
    return typical


def step_sizes(s: Solver[Tensor], k: Tensor, pairs: Pairs) -> tuple[Tensor, Tensor, Tensor]:
    """ρ for each node, τ₁ for each pair, and τ₂ for each node."""
    theta, v = _theta(s), torch.where(s.live, s.v, 1)
    scale = (RHO_SHARE * s.alpha / v).clamp(RHO_SCALE * theta, MAX_RHO_SCALE * theta)
    info = torch.finfo(v.dtype)
    rho = (scale / (k.sqrt() * v)).clamp(max=info.max * info.eps)
    return rho, 1 / pairs.spread(rho * k), 1 / rho


def bound_edges(k: Tensor, pairs: Pairs, w: Tensor) -> None:
    """Let k rise with a node's edges at once, and fall slowly, so that steps cannot flip-flop."""
    edges = pairs.degrees((w > 0).to(w.dtype))
    k.copy_(torch.maximum(edges + 1, K_DECAY * k))


def degree_gain(options: SmoothOptions) -> float:
    """Lower with fewer iterations, after which the degree lags behind θ."""
    return DEGREE_GAIN * min(1, options.iterations / TUNED_ITERATIONS)


def _choose_theta(
    s: Solver[Tensor],
    t: Tuning[Tensor],
    options: SmoothOptions,
    z: Tensor,
    nearest: Tensor,
    typical: Tensor,
    known: Tensor,
) -> Tensor:
    degree, farthest = options.avg_degree or 0, z.nan_to_num(posinf=0).amax(0)

    # At first, suppose that the distance to the j-th neighbour grows as a power of j.
    ranks = max(1 + 2 * len(z) / options.num_nodes, 2)  # N, with all pairs
    power = ((farthest / typical).log() / math.log(ranks)).clamp(max=2)
    first = typical * degree**power * (degree * power / (1 + power)).sqrt()

    # Then follow the scale of the distances, and correct by the degree that was reached.
    shortfall = degree * s.live.sum(0).to(z.dtype) / (2 * t.counted_edges)
    correction = _correction(t, degree_gain(options), shortfall, known.any(0))
    followed = _theta(s) * _median(nearest / t.nearest, known) * correction

    theta = torch.where(known.any(0), followed, first)
    return theta.clamp(MIN_THETA * typical, math.sqrt(options.num_nodes - 1) * farthest)


def _correction(t: Tuning[Tensor], gain: float, shortfall: Tensor, running: Tensor) -> Tensor:
    """The factor on θ for the degree's error. Between clusters the degree leaps with θ, so the
    gain falls while the error changes sign, and recovers while it does not."""
    error = shortfall.clamp(1 / MAX_CORRECTION, MAX_CORRECTION).log()
    repeated = error * t.degree_error / (t.degree_error**2 + ERROR_NOISE**2)
    share = (t.gain_share * (1.05 + repeated / 2).clamp(0.5, 1.2)).clamp(MIN_GAIN_SHARE, 1)
    t.degree_error[...] = torch.where(running, error, t.degree_error)
    t.gain_share[...] = torch.where(running, share, t.gain_share)
    return (gain * share * error).exp()


def _theta(s: Solver[Tensor]) -> Tensor:
    return s.alpha.sqrt() * s.beta.sqrt()  # αβ itself can leave float32's range


def _guess_mu(nearest: Tensor, theta: Tensor, k: Tensor) -> Tensor:
    """The optimal μ of a node with k neighbours like itself, all at the nearest distance."""
    return (nearest + torch.hypot(nearest, 2 * theta / k.sqrt())) / 2


def _median(values: Tensor, among: Tensor) -> Tensor:
    """The lower median. `nanmedian` would read its count back from the device."""
    middle = (among.sum(0) - 1).clamp(min=0) // 2
    return torch.where(among, values, math.inf).sort(0).values.gather(0, middle[None])[0]
