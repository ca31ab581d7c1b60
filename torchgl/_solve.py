"""The exact minimiser, and its gradient."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchgl import _inputs, _settings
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
        w = _with_degree(exact, n, cfg.avg_degree)
    else:
        a, b = (torch.as_tensor(t, dtype=torch.float64, device="cpu").sqrt() for t in (alpha, beta))
        w = _Minimiser.apply(exact, (a * b).reshape(()), n) * (a / b).reshape(())  # type: ignore[no-untyped-call]
    return w.to(z.device, z.dtype)


def _with_degree(z: Tensor, n: int, avg_degree: float) -> Tensor:
    """Bisect for θ = √(αβ), on a grid that scales with z, so that the gradient can follow θ."""
    values = z.detach().numpy()
    nearest = newton.nearest_pairs(values, n)
    nearest = nearest[nearest >= 0]
    scale = z[nearest].log().mean().exp() if len(nearest) else z.new_ones(())
    differ = values > 0
    wanted = min(avg_degree * len(nearest) / 2, np.isfinite(values[differ]).sum())

    low, high, octave, best = -math.inf, math.inf, 0.0, (math.inf, 0.0)
    while high - low > FINEST_OCTAVE and high > LEAST_OCTAVE:
        w: Tensor = _Minimiser.apply(z, scale * 2**octave, n)  # type: ignore[no-untyped-call]
        miss = np.count_nonzero(w.detach().numpy()[differ]) - wanted
        if (abs(miss), -octave) < best:
            best, weights = (abs(miss), -octave), w
        if abs(miss) <= max(DEGREE_TOLERANCE * wanted, 0.5):
            break
        low, high = (low, octave) if miss > 0 else (octave, high)
        if math.isfinite(high - low):
            octave = (low + high) / 2
        else:  # upwards with care, as a dense graph is costly
            octave = 2 * octave - 2 if miss > 0 else octave + 2

    connected = len(np.union1d(*newton.edge_ends(weights.detach().numpy(), n)))
    return weights * (connected / (2 * weights.sum())) if connected else weights


class _Minimiser(torch.autograd.Function):
    """The minimiser for α = β = θ. Its gradient is one solve with the dual's Hessian."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, theta: Tensor, n: int) -> Tensor:
        weights, ctx.mu = _minimise(z.numpy(), float(theta), n)
        w = torch.from_numpy(weights)
        ctx.save_for_backward(z, theta, w)
        return w

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        z, theta, w = ctx.saved_tensors
        n, edges = len(ctx.mu), w.nonzero()[:, 0]
        (row, col), g = newton.edge_ends(w.detach().numpy(), n), grad[edges].numpy()
        at_nodes = np.bincount(row, g, n) + np.bincount(col, g, n).astype(float)
        y = newton.solve_hessian(row, col, np.full(len(g), 0.5), ctx.mu, at_nodes, 1e-12)
        on_edges = torch.from_numpy((y[row] + y[col]) / 2 - g) / theta
        return (
            torch.zeros_like(z).index_put_((edges,), on_edges),
            -on_edges @ z[edges] / theta,
            None,
        )


def _minimise(z: np.ndarray, theta: float, n: int) -> tuple[np.ndarray, np.ndarray]:
    with suppress(FloatingPointError), np.errstate(over="raise"):  # infinity would mean no edge
        w, mu, converged = newton.minimise(z / theta, n, MAX_STEPS)
        if converged:
            return w, mu
    raise RuntimeError(
        f"solve did not converge within {MAX_STEPS} Newton steps, on distances up to "
        f"{z[np.isfinite(z)].max():.1e} with √(αβ) = {theta:.1e}; a denser graph is easier to find"
    )
