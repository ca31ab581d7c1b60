"""The exact minimiser for α = β = 1, as in `cpu.newton`, which explains the method.

Tensors stay on their device. Only the numbers that steer the loops are read back.
"""

import math

import torch
from torch import Tensor

from torchgl._core.pairs import Pairs
from torchgl._smooth.constants import (
    AIMED_RESIDUAL,
    DAMPING_FALL,
    FIRST_DAMPING,
    MAX_BIAS,
    MIN_ACCURACY,
    MIN_DAMPING,
    PATIENCE,
    STAGE_TOLERANCE,
    STALLED_TOLERANCE,
    TOLERANCE,
)

DIRECT = 512  # nodes, up to which a factorisation is quicker than the many launches of iterating
ROUND = 40  # iterations of conjugate gradients between two tests, or in all if there is no test


def nearest_pairs(z: Tensor, pairs: Pairs) -> Tensor:
    """The position of each node's least positive and finite distance, or -1."""
    least = pairs.least(z.where(z > 0, math.inf))
    at = torch.arange(len(z), device=z.device)
    first = at.new_full((pairs.num_nodes,), len(z))
    for end in pairs.index():
        first.scatter_reduce_(0, end, at.where(z == least[end], len(z)), "amin")
    return first.where(least < math.inf, -1)


def minimise(z: Tensor, pairs: Pairs, max_steps: int, guess: Tensor | None) -> tuple[Tensor, bool]:
    """Return w and whether it converged. A node with no finite distance gets no edges."""
    least = pairs.least(z)
    live = least < math.inf
    mu = torch.where(live, (least + least.hypot(least.new_tensor(2))) / 2, 1)
    stage = FIRST_DAMPING
    if guess is not None:
        mu = guess.where(guess > 0, mu)
        stage = MIN_DAMPING
    w = torch.zeros_like(z)
    step = torch.zeros_like(mu)
    allowed = MAX_BIAS
    last_residual = math.inf
    shifted = z
    damping = stage * mu * mu
    for _ in range(max_steps):
        at = ((w > 0) | (pairs.spread(mu + step.relu()) > 2 * shifted)).nonzero()[:, 0]
        near = Pairs(pairs.num_nodes, pairs.index()[:, at], z.device)
        gain = 0.5 / near.spread(damping).clamp(min=1)
        u = w[at].where(w[at] > 0, gain * (near.spread(mu) - 2 * shifted[at]))
        t = _search_line(u, gain, near.spread(step), mu, step)
        mu = mu + t * step
        near_w = (u + t * gain * near.spread(step)).relu()
        w[at] = near_w

        gradient = near.degrees(near_w, torch.where(live, -1 / mu, 0))
        pull = ((0.5 / gain - 1) * near_w - (z - shifted)[at]).abs() / near.spread(mu)
        residual = float((gradient * mu).abs().max())
        tolerance = STALLED_TOLERANCE if residual >= last_residual else TOLERANCE
        last_residual = residual
        bias = float(pull.max()) if len(at) else 0
        if bias > allowed and residual < STAGE_TOLERANCE:
            if stage == MIN_DAMPING:
                allowed *= PATIENCE
            stage = max(stage / DAMPING_FALL, MIN_DAMPING)
            last_residual = math.inf
            damping = stage * mu * mu
            step = torch.zeros_like(mu)
            shifted = z.index_add(0, at, (near.spread(damping) - 1).relu() * near_w, alpha=-1)
            w.zero_()
        elif residual > tolerance:
            both = torch.cat([near.index(), near.index().flip(0)], 1)
            weights = (gain * (near_w > 0)).repeat(2)
            accuracy = min(max(residual, AIMED_RESIDUAL / residual), MIN_ACCURACY)
            step = solve_hessian(both, weights, mu**-2, -gradient, accuracy)
        else:
            return w, residual <= tolerance  # NaN fails
    return w, False


def solve_hessian(
    edge_index: Tensor, gain: Tensor, curvature: Tensor, b: Tensor, tolerance: float | None
) -> Tensor:
    """Solve (S diag(gain) Sᵀ + diag(curvature)) x = b, on edges that stand in both directions.

    With no `tolerance` it runs one round of conjugate gradients, and reads nothing back.
    """
    row, col = edge_index
    tiny = b.new_full((1,), torch.finfo(b.dtype).tiny)
    scale = curvature.index_add(0, row, gain).rsqrt()  # to a diagonal of 1
    gain = gain * scale[row] * scale[col]
    b = b * scale
    if tolerance is not None and len(b) <= DIRECT:
        matrix = torch.diag(torch.ones_like(b)).index_put_((row, col), gain, accumulate=True)
        solution: Tensor = torch.linalg.solve_ex(matrix, b)[0]
        return solution * scale
    size = b.abs().max() + tiny
    x = torch.zeros_like(b)
    r = b / size
    direction = r
    energy = torch.addmv(tiny, r[None], r)
    rounds = 1 if tolerance is None else len(b) // 4 + 3
    for _ in range(rounds):
        for _ in range(ROUND):
            image = direction.index_add(0, row, gain * direction[col])
            length = energy / torch.addmv(tiny, direction[None], image)
            x = torch.addcmul(x, length, direction)
            r = torch.addcmul(r, length, image, value=-1)
            before = energy
            energy = torch.addmv(tiny, r[None], r)
            direction = torch.addcmul(r, energy / before, direction)
        if tolerance is not None and not float(r.abs().max()) > tolerance:
            break
    return x * size * scale


def _search_line(u: Tensor, gain: Tensor, change: Tensor, mu: Tensor, step: Tensor) -> float:
    """How far to go along `step`: all the way if that nears the minimum, or else up to it."""

    def derivatives(t: float) -> list[float]:
        weight = (u + t * gain * change).relu()
        share = step / (mu + t * step)
        curvature = (gain * weight.sign()) @ change.square() + share @ share
        return torch.stack([weight @ change - share.sum(), curvature]).tolist()

    low = 0.0
    flat = -0.01 * derivatives(0)[0]
    t = high = float(torch.where(step < 0, -0.9 * mu / step, 1).min().clamp(max=1))
    for _ in range(100):
        slope, curvature = derivatives(t)
        if not abs(slope) > flat or (slope < 0 and t == high):
            break
        if slope > 0:
            high = t
        else:
            low = t
        if curvature:
            t -= slope / curvature
        if not low < t < high:
            t = (low + high) / 2
    return t
