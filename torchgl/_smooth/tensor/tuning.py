"""What the paper leaves to a grid search: α and β, and the starting point.

Throughout, θ = √(αβ) sets the number of edges, α / β only scales their weights, and μ = α / v is
the dual variable. At the optimum, a weight is max(0, μᵢ + μⱼ - 2zᵢⱼ) / 2β.

To hold `avg_degree`, each step takes

    θ ← θ · (median growth of the nodes' nearest distances) · (avg_degree / degree reached)^gain.

The first factor follows a change of units at once. A new sample also moves the solution, so each μ
is moved to where the new z will want it: a node with k neighbours at its nearest distance m would
have μ = (m + √(m² + 4θ²/k)) / 2. A new node starts there, and a known one is scaled by its change.

Scalars are set with `[...] =`, as torch.compile drops a `copy_` into a float64 scalar on the CPU.
"""

import math

import torch
from torch import Tensor

from torchgl._core.pairs import Pairs
from torchgl._smooth.constants import (
    DEGREE_GAIN,
    ERROR_NOISE,
    FIRST_STEPS,
    GAIN_RECOVERY,
    MAX_CORRECTION,
    MAX_DRIFT,
    MAX_GAIN_CHANGE,
    MIN_GAIN_CHANGE,
    MIN_GAIN_SHARE,
    MIN_THETA,
    SETTLED,
)
from torchgl._smooth.options import TUNED_ITERATIONS, SmoothOptions
from torchgl._smooth.state import Solver, State, Tuning


def retune(
    s: Solver[Tensor],
    t: Tuning[Tensor],
    options: SmoothOptions,
    pairs: Pairs,
    z: Tensor,
    whole: bool,
) -> Tensor:
    """Renew α and β for the new z, and move each node's μ as far as its nearest distance moved.

    Unless `z` is the `whole`, a node with no distance in it keeps its last. Return their median.
    """
    nearest = pairs.least(torch.threshold(z, 0, math.inf))
    nearest = nearest.where(nearest < math.inf, 0 if whole else t.nearest)
    live = nearest > 0
    known = live & s.live
    medians = _medians(torch.stack([nearest, nearest / t.nearest]), torch.stack([live, known]))
    typical, growth = medians[0], medians[1]
    theta = old_theta = _theta(s)
    if options.avg_degree is not None:
        theta = _choose_theta(old_theta, s.live, t, options, z, typical, growth, known.any(0))

    spread = 2 * t.edge_bound.rsqrt()
    drift = s.alpha / s.v / _guess_mu(t.nearest, old_theta * spread)
    drift = torch.where(known, drift.clamp(1 / MAX_DRIFT, MAX_DRIFT), 1)
    mu = _guess_mu(nearest, theta * spread) * drift
    if options.avg_degree is not None:  # the α at which v averages 1
        alpha = theta * (live.sum(0) / torch.where(live, theta / mu, 0).sum(0))
        any_live = live.any(0)
        beta = (theta * (theta / alpha)).clamp(max=torch.finfo(alpha.dtype).max / 4)
        s.alpha[...] = torch.where(any_live, alpha, s.alpha)
        s.beta[...] = torch.where(any_live, beta, s.beta)

    started = live if options.rho is None else known  # fixed steps start from zero
    s.v.copy_(torch.where(started, s.alpha / mu, 0))
    s.lam.copy_(torch.where(started, -mu, 0))
    t.nearest.copy_(nearest)
    s.live.copy_(live)
    return typical


def is_unsettled(s: State[Tensor], options: SmoothOptions) -> bool:
    """Whether this is one of the first steps, and has left the degree far off. It reads values."""
    if not 0 < s.faults.used.max() <= FIRST_STEPS * options.settling:
        return False
    live = int(s.solver.live.sum())
    wanted = min(options.avg_degree or 0, live - 1) * live / 2
    reached = int(s.tuning.counted_edges)
    too_many = reached > SETTLED * wanted + 1
    too_few = SETTLED * reached + 1 < wanted
    return too_many or too_few


def degree_gain(options: SmoothOptions) -> float:
    """Lower with fewer iterations, after which the degree lags behind θ."""
    return DEGREE_GAIN * min(1, options.num_iterations / TUNED_ITERATIONS)


def _choose_theta(
    old_theta: Tensor,
    was_live: Tensor,
    t: Tuning[Tensor],
    options: SmoothOptions,
    z: Tensor,
    typical: Tensor,
    growth: Tensor,
    has_started: Tensor,
) -> Tensor:
    degree = options.avg_degree or 0
    farthest = z.nan_to_num(posinf=0).amax(0)

    # At first, suppose that the distance to the j-th neighbour grows as a power of j.
    ranks = max(1 + 2 * len(z) / options.num_nodes, 2)  # N, with all pairs
    power = ((farthest / typical).log() / math.log(ranks)).clamp(max=2)
    first = typical * degree**power * (degree * power / (1 + power)).sqrt()

    # Then follow the scale of the distances, and correct by the degree that was reached.
    shortfall = degree / 2 * was_live.sum(0, dtype=z.dtype) / t.counted_edges
    correction = _correction(t, degree_gain(options), shortfall, has_started)
    followed = old_theta * growth * correction

    theta = torch.where(has_started, followed, first)
    return theta.clamp(MIN_THETA * typical, math.sqrt(options.num_nodes - 1) * farthest)


def _correction(t: Tuning[Tensor], gain: float, shortfall: Tensor, has_started: Tensor) -> Tensor:
    """The factor on θ for the degree's error. Between clusters the degree leaps with θ, so the
    gain falls while the error changes sign, and recovers while it does not."""
    error = shortfall.clamp(1 / MAX_CORRECTION, MAX_CORRECTION).log()
    repeated = error * t.degree_error / (t.degree_error**2 + ERROR_NOISE**2)
    change = (GAIN_RECOVERY + repeated / 2).clamp(MIN_GAIN_CHANGE, MAX_GAIN_CHANGE)
    share = (t.gain_share * change).clamp(MIN_GAIN_SHARE, 1)
    t.degree_error[...] = torch.where(has_started, error, t.degree_error)
    t.gain_share[...] = torch.where(has_started, share, t.gain_share)
    return (gain * share * error).exp()


def _theta(s: Solver[Tensor]) -> Tensor:
    return s.alpha.sqrt() * s.beta.sqrt()  # αβ itself can leave float32's range


def _guess_mu(nearest: Tensor, width: Tensor) -> Tensor:
    """The optimal μ among k like neighbours at the nearest distance. `width` is 2θ / √k."""
    return torch.hypot(nearest, width).lerp_(nearest, 0.5)


def _medians(values: Tensor, among: Tensor) -> Tensor:
    """The lower median of each row. `nanmedian` has no deterministic form on CUDA."""
    falling = values.where(among, -math.inf).sort(1, descending=True).values
    return falling.gather(1, among.sum(1, keepdim=True) // 2)[:, 0]
