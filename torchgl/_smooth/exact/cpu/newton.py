"""The exact minimiser for α = β = 1, by Newton's method on the dual, which has N unknowns:

    minimise ‖w‖² - Σ log μ,  where w = max(0, Sᵀμ - 2z) / 2.

A pair is stiff when its distance is far above 1: the problem nears a linear program there, and
Newton's method would find the edges one at a time. So stiff pairs get a proximal term
σ (w - w₀)², with w₀ from the stage before, and σ falls from stage to stage until it has no effect.
"""

import numpy as np
from numpy import ndarray

from torchgl._kernels.jit import Entry, kernel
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
from torchgl._smooth.cpu import working_set

WORK = 10**6  # pairs times Newton steps, between two chances for an interrupt
RUNNING, CONVERGED, FAILED = range(3)
STAGE, ALLOWED_BIAS, LAST_RESIDUAL = range(3)  # the entries of `schedule`


@Entry
def nearest_pairs(z: ndarray, ends: ndarray, n: int, above: float) -> tuple[ndarray, ndarray]:
    """The position of each node's least finite distance over `above`, or -1; and that distance."""
    where, least = np.full(n, -1), np.full(n, np.inf)

    def visit(i: int, j: int, p: int) -> None:
        if above < z[p] < least[i]:
            least[i] = z[p]
            where[i] = p
        if above < z[p] < least[j]:
            least[j] = z[p]
            where[j] = p

    if working_set.is_listed(ends, z):
        for p in range(len(z)):
            visit(ends[0, p], ends[1, p], p)
    else:
        p = 0
        for i in range(n - 1):
            for j in range(i + 1, n):
                visit(i, j, p)
                p += 1
    return where, least


def minimise(
    z: ndarray, ends: ndarray, n: int, max_steps: int, guess: ndarray | None
) -> tuple[ndarray, bool]:
    """Return w and whether it converged. A node with no finite distance gets no edges.

    With a `guess` of μ from a problem that has nearly the same edges, it starts at the last stage.
    """
    least = nearest_pairs(z, ends, n, -1.0)[1]
    live = least < np.inf
    stage = FIRST_DAMPING if guess is None else MIN_DAMPING
    with np.errstate(over="ignore"):
        mu = np.where(live, (least + np.hypot(least, 2.0)) / 2, 1.0)
        if guess is not None:
            mu = np.where(guess > 0, guess, mu)
        damping = stage * mu * mu
    w = np.zeros(len(z))
    schedule = np.array([stage, MAX_BIAS, np.inf])
    progress = (w, z.copy(), mu, np.zeros(n), damping, schedule)
    batch = max(WORK // len(z), 1)
    for done in range(0, max_steps, batch):
        status = _run(z, ends, live, progress, min(batch, max_steps - done))
        if status != RUNNING:
            break
    return w, status == CONVERGED


@Entry
def _run(
    z: ndarray, ends: ndarray, live: ndarray, progress: tuple[ndarray, ...], steps: int
) -> int:
    """Take Newton steps in place. `shifted` is z - σ w₀, and `damping` a node's share of 1 + σ."""
    w, shifted, mu, step, damping, schedule = progress
    for _ in range(steps):
        # u is w before it is cut off at 0. An edge carries it along, as μᵢ + μⱼ - 2z may cancel.
        pairs, size = working_set.select(w, shifted, ends, mu + np.maximum(step, 0))
        row = pairs.row[:size]
        col = pairs.col[:size]
        u = pairs.w[:size]
        gain = np.empty(size)
        for e in range(size):
            gain[e] = 0.5 / max(damping[row[e]] + damping[col[e]], 1.0)
            u[e] = u[e] if u[e] > 0 else gain[e] * (mu[row[e]] + mu[col[e]] - 2 * pairs.z[e])
        _search_line(row, col, gain, u, mu, step)

        gradient = np.where(live, -1 / mu, 0)
        edges = 0
        bias = 0.0
        for e in range(size):
            i = row[e]
            j = col[e]
            p = pairs.at[e]
            w[p] = max(u[e], 0)
            gradient[i] += w[p]
            gradient[j] += w[p]
            pull = (0.5 / gain[e] - 1) * w[p] - (z[p] - shifted[p])  # σ (w - w₀)
            bias = max(bias, abs(pull) / (mu[i] + mu[j]))
            row[edges] = i
            col[edges] = j
            pairs.at[edges] = p
            gain[edges] = gain[e]
            edges += w[p] > 0
        row = row[:edges]
        col = col[:edges]
        residual = _largest(gradient * mu)
        tolerance = STALLED_TOLERANCE if residual >= schedule[LAST_RESIDUAL] else TOLERANCE
        schedule[LAST_RESIDUAL] = residual

        if bias > schedule[ALLOWED_BIAS] and residual < STAGE_TOLERANCE:
            if schedule[STAGE] == MIN_DAMPING:
                schedule[ALLOWED_BIAS] *= PATIENCE
            stage = max(schedule[STAGE] / DAMPING_FALL, MIN_DAMPING)
            schedule[STAGE] = stage
            schedule[LAST_RESIDUAL] = np.inf
            for p in range(len(z)):
                shifted[p] = z[p]
            for i in range(len(mu)):
                damping[i] = stage * mu[i] * mu[i]
                step[i] = 0
            for e in range(edges):
                p = pairs.at[e]
                shifted[p] -= max(damping[row[e]] + damping[col[e]] - 1, 0) * w[p]
                w[p] = 0
        elif residual > tolerance:
            accuracy = min(max(residual, AIMED_RESIDUAL / residual), MIN_ACCURACY)
            newton = _solve_hessian(row, col, gain, mu, -gradient, accuracy)
            for i in range(len(mu)):
                step[i] = newton[i]
        else:
            return CONVERGED if residual <= tolerance else FAILED  # NaN fails
    return RUNNING


@kernel
def _solve_hessian(
    row: ndarray, col: ndarray, gain: ndarray, mu: ndarray, b: ndarray, tolerance: float
) -> ndarray:
    """Solve (S diag(gain) Sᵀ + diag(1 / μ²)) x = b over these edges, by conjugate gradients."""
    n = len(mu)
    curvature = 1 / (mu * mu)
    diagonal = curvature.copy()
    for e in range(len(row)):
        diagonal[row[e]] += gain[e]
        diagonal[col[e]] += gain[e]
    x = np.zeros(n)
    r = b.copy()
    direction = b / diagonal
    image = np.empty(n)
    energy = _dot(r, direction)
    goal = tolerance * _largest(b * mu)
    for _ in range(10 * n + 100):
        for i in range(n):
            image[i] = curvature[i] * direction[i]
        for e in range(len(row)):
            both = gain[e] * (direction[row[e]] + direction[col[e]])
            image[row[e]] += both
            image[col[e]] += both
        length = energy / _dot(direction, image)
        before = energy
        energy = 0.0
        worst = 0.0
        if not 0 < length < np.inf:
            break
        for i in range(n):
            x[i] += length * direction[i]
            r[i] -= length * image[i]
            energy += r[i] * r[i] / diagonal[i]
            worst = max(worst, abs(r[i]) * mu[i])
        if worst <= goal:
            break
        for i in range(n):
            direction[i] = r[i] / diagonal[i] + energy / before * direction[i]
    return x


solve_hessian = Entry(_solve_hessian)


@kernel
def _search_line(
    row: ndarray, col: ndarray, gain: ndarray, u: ndarray, mu: ndarray, step: ndarray
) -> None:
    """Move μ and u along `step`: all the way if that nears the minimum, or else up to it."""

    def derivatives(t: float) -> tuple[float, float]:
        slope = curvature = 0.0
        for e in range(len(u)):
            change = step[row[e]] + step[col[e]]
            weight = u[e] + t * gain[e] * change
            slope += max(weight, 0) * change
            curvature += gain[e] * change * change if weight > 0 else 0
        for i in range(len(mu)):
            share = step[i] / (mu[i] + t * step[i])
            slope = slope - share
            curvature = curvature + share * share
        return slope, curvature

    low = 0.0
    high = 1.0
    flat = -0.01 * derivatives(0.0)[0]
    for i in range(len(mu)):
        if step[i] < 0:  # μ has to stay positive
            high = min(high, -0.9 * mu[i] / step[i])
    t = high
    for _ in range(100):
        slope, curvature = derivatives(t)
        if abs(slope) <= flat or (slope < 0 and t == high):
            break
        if slope > 0:
            high = t
        else:
            low = t
        t -= slope / curvature
        if not low < t < high:
            t = (low + high) / 2
    for e in range(len(u)):
        u[e] += t * gain[e] * (step[row[e]] + step[col[e]])
    for i in range(len(mu)):
        mu[i] += t * step[i]


@kernel
def _dot(a: ndarray, b: ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def _largest(a: ndarray) -> float:
    return float(np.abs(a).max())
