"""Proximal ADMM: Algorithm 1 of the paper, with the sign of v̄ corrected.

`iterate` has the paper's fixed steps, which a layer takes when it is given `rho`. What runs by
default differs from it in three ways, which are best read in this order:

1. `iterate_tuned`, below, gives each node and pair its own step size, and `tuning.py` moves α and β
   to hold the degree. `step.py` calls them for each sample.
2. On a large graph, it iterates only on the pairs that are close to being edges: `working_set.py`.
3. For CPU tensors, numba kernels stand in for this file. `cpu.screening.iterate` is the twin of
   `iterate_tuned`, and `cpu.admm.iterate` that of `iterate`.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchgl._core.pairs import Pairs
from torchgl._smooth.constants import K_DECAY, MAX_RHO_SCALE, RHO_SCALE, RHO_SHARE
from torchgl._smooth.state import Solver


def iterate(s: Solver[Tensor], pairs: Pairs, z: Tensor, rho: Any, tau1: Any, tau2: Any) -> None:
    """Update w, v and λ, with the paper's fixed steps."""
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


def iterate_tuned(s: Solver[Tensor], k: Tensor, pairs: Pairs, z: Tensor, iterations: int) -> None:
    """The same with 1/τ₂ = ρ for each node, and 1/τ₁ = ρᵢkᵢ + ρⱼkⱼ for each pair.

        kᵢ = max(edges at i + 1, K_DECAY kᵢ)
        ρᵢ = clamp(RHO_SHARE μᵢ, RHO_SCALE θ, MAX_RHO_SCALE θ) / (vᵢ √kᵢ)

    The paper's bound on τ₁ allows for the complete graph, where k counts the edges that there are.
    The term in μ takes over at a node whose distances dwarf θ, where λ would lag behind them.

    Then λ = -α/v after every iteration. Each operation is a launch on a GPU, so the lines are
    arranged to need few: the objective is divided by α, r stands for ρ / RHO_SHARE, and values that
    travel between nodes and pairs together share a tensor.
    """
    c = RHO_SHARE
    dead = ~s.live
    beta = s.beta / s.alpha
    theta = s.beta.sqrt() / s.alpha.sqrt()
    two_beta = 2 * beta
    zero = z.new_zeros(())
    min_mu = RHO_SCALE / c * theta
    max_mu = MAX_RHO_SCALE / c * theta
    z = (z / s.alpha).masked_fill_(pairs.spread(dead), math.inf)
    start = torch.stack([dead.to(z.dtype), torch.ones_like(k)])  # the others get a degree of 1
    w = s.w
    v = s.v + dead
    Sw = s.degrees + dead
    bound = k
    to_pairs = torch.empty_like(start)
    to_nodes = z.new_empty(2, *z.shape)

    for _ in range(iterations):
        # At the nodes: the pull μ - ρ(Sw - v), and the share ρk of 1/τ₁.
        mu = v.reciprocal()
        r = mu.clamp(min_mu, max_mu).mul_(mu).mul_(bound.rsqrt())
        torch.addcmul(mu, r, Sw - v, value=-c, out=to_pairs[0])
        torch.mul(r, bound, out=to_pairs[1])

        # At the pairs: w = max(0, w/τ₁ + pull - 2z) / (1/τ₁ + 2β).
        pull, stiffness = pairs.spread(to_pairs, axis=1)
        w_bar = torch.addcmul(pull, stiffness, w, value=c).sub_(z, alpha=2)
        w = torch.div(w_bar, torch.add(two_beta, stiffness, alpha=c), out=to_nodes[0]).relu_()

        # Back at the nodes: Sw and k, and then v̄ = Sw - μ/ρ.
        torch.sign(w, out=to_nodes[1])
        Sw, edges = pairs.degrees(to_nodes, start, axis=1)
        bound = torch.maximum(edges, K_DECAY * bound)  # it falls slowly, or steps could flip-flop
        v_bar = torch.addcdiv(Sw, mu, r, value=-1 / c)

        # v = `prox_log(v̄, t)` for t = 1/ρ, which is √t exp(asinh(v̄ / 2√t)).
        root = r.rsqrt()
        growth = torch.addcdiv(zero, v_bar, root, value=math.sqrt(c) / 2).asinh_().exp_()
        v = torch.addcmul(zero, root, growth, value=1 / math.sqrt(c))

    s.w.copy_(w)
    s.degrees.copy_(Sw).masked_fill_(dead, 0)
    s.lam.copy_((-s.alpha / v).masked_fill_(dead, 0))
    s.v.copy_(v).masked_fill_(dead, 0)
    k.copy_(bound)
