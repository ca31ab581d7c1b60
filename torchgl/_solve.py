"""The exact minimiser."""

import math
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from torchgl import _implicit, _inputs, _settings
from torchgl._fused import newton

MAX_STEPS = 2000
DEGREE_TOLERANCE = 0.005
LEAST_OCTAVE, FINEST_OCTAVE = -30, 2**-20  # of θ over the typical nearest distance


def solve(
    z: Tensor | np.ndarray,
    *,
    alpha: float | Tensor | None = None,
    beta: float | Tensor | None = None,
    avg_degree: float | None = None,
) -> Tensor:
    r"""Return the w ≥ 0 that minimises :math:`2 z^\top w + \beta \|w\|^2 - \alpha \sum \log Sw`.

    The work is done on the CPU in float64. The result has the device and floating dtype of `z`,
    and is differentiable in `z`, `alpha` and `beta`.

    Args:
        z: Squared distances, [N (N - 1) / 2], in the order of `torch.pdist`. A pair at infinity
            gets no edge.
        alpha: α, given with `beta`.
        beta: β.
        avg_degree: In place of both: the mean number of edges at a node, whose weights then sum
            to 1 on average. The default is 8, or N - 1 if that is less.

    Raises:
        RuntimeError: If the solver does not converge.

    Example:
        >>> z = torch.pdist(torch.tensor([[0.0], [1.0], [5.0], [6.0]])).square()
        >>> solve(z, alpha=3, beta=2)
        tensor([1., 0., 0., 0., 0., 1.])
    """
    z, n = _inputs.as_distances(z)
    cfg = _settings.resolve(n, avg_degree=avg_degree, alpha=alpha, beta=beta)
    exact = z.cpu().double().contiguous()
    if alpha is None or beta is None:
        w = with_degree(exact, cfg.avg_degree, np.zeros(n, bool))
    else:
        a, b = (torch.as_tensor(t, dtype=torch.float64, device="cpu").sqrt() for t in (alpha, beta))
        w = _minimiser(exact, (a * b).reshape(()), n) * (a / b).reshape(())
    return w.to(z.device, z.dtype)


def with_degree(z: Tensor, avg_degree: float, stuck: np.ndarray) -> Tensor:
    """Bisect for θ = √(αβ), on a grid that scales with z, so that the gradient can follow θ.

    As in the layer, the degree leaves out `stuck` nodes and the edges between duplicates.
    """
    values, n = z.detach().numpy(), len(stuck)
    nearest = newton.nearest_pairs(values, n)
    counted = (nearest >= 0) & ~(stuck & (2 * stuck.sum() < n))
    nearest = nearest[counted]
    scale = z[nearest].log().mean().exp() if len(nearest) else z.new_ones(())
    wanted, available = avg_degree * counted.sum(), np.isfinite(values).sum()

    low, high, octave, best = -math.inf, math.inf, 0.0, (math.inf, 0.0)
    while high - low > FINEST_OCTAVE and high > LEAST_OCTAVE:
        w = _minimiser(z, scale * 2**octave, n)
        ends = np.stack(newton.edge_ends(w.detach().numpy(), n))
        miss = counted[ends[:, values[w.detach().numpy() > 0] > 0]].sum() - wanted
        if (abs(miss), -octave) < best:
            best, weights, connected = (abs(miss), -octave), w, len(np.unique(ends))
        if abs(miss) <= max(DEGREE_TOLERANCE * wanted, 1) or (
            miss < 0 and len(ends.T) == available
        ):
            break
        low, high = (low, octave) if miss > 0 else (octave, high)
        if math.isfinite(high - low):
            octave = (low + high) / 2
        else:  # upwards with care, as a dense graph is costly
            octave = 2 * octave - 2 if miss > 0 else octave + 2
    return weights * (connected / (2 * weights.sum())) if connected else weights


def _minimiser(z: Tensor, theta: Tensor, n: int) -> Tensor:
    """The minimiser for α = β = θ, which is that of z / θ for α = β = 1."""
    w = torch.from_numpy(_minimise(z.detach().numpy(), float(theta.detach()), n))
    if not (torch.is_grad_enabled() and (z.requires_grad or theta.requires_grad)):
        return w
    edges, ones = w.nonzero()[:, 0], w.new_ones(n)
    ends = torch.from_numpy(np.stack(newton.edge_ends(w.numpy(), n)).astype(np.int64))
    edge_index, pair = torch.cat([ends, ends.flip(0)], 1), edges.repeat(2)
    weights = _implicit.weights(z[pair] / theta, edge_index, w[pair], ones, ones)
    return w.index_put((edges,), weights[: len(edges)])


def _minimise(z: np.ndarray, theta: float, n: int) -> np.ndarray:
    with suppress(FloatingPointError), np.errstate(over="raise"):  # infinity would mean no edge
        w, converged = newton.minimise(z / theta, n, MAX_STEPS)
        if converged:
            return w
    raise RuntimeError(
        f"solve did not converge within {MAX_STEPS} Newton steps, on distances up to "
        f"{z[np.isfinite(z)].max():.1e} with √(αβ) = {theta:.1e}; a denser graph is easier to find"
    )
