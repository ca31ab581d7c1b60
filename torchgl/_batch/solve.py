"""The exact minimiser."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgl._backends.cpu import newton
from torchgl._backends.cpu.working_set import TRIANGLE
from torchgl._batch import implicit
from torchgl._model import candidates as lists
from torchgl._model import inputs, misuse, options

MAX_STEPS = 2000
DEGREE_TOLERANCE = 0.005
LEAST_OCTAVE, FINEST_OCTAVE = -30, 2**-20  # of θ over the typical nearest distance


def solve(
    z: Tensor | np.ndarray,
    *,
    alpha: float | Tensor | None = None,
    beta: float | Tensor | None = None,
    avg_degree: float | None = None,
    candidates: Tensor | np.ndarray | None = None,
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
        candidates: An `edge_index` of the pairs that may be edges. `z` and the result then have
            an entry for each column. Columns of one pair share their mean distance and a weight.

    Raises:
        RuntimeError: If the solver does not converge.

    Example:
        >>> z = torch.pdist(torch.tensor([[0.0], [1.0], [5.0], [6.0]])).square()
        >>> solve(z, alpha=3, beta=2)
        tensor([1., 0., 0., 0., 0., 1.])
    """
    misuse.refuse_jit_trace()
    z = inputs.as_distances(z)
    exact = z.cpu().double().contiguous()
    if candidates is None:
        n = inputs.count_nodes(z)
        degree = options.smooth(n, avg_degree=avg_degree, alpha=alpha, beta=beta).avg_degree
        w = weights(exact, TRIANGLE, n, degree, alpha, beta)
    else:
        regularisation = options.any_size_degree(avg_degree, alpha, beta), alpha, beta
        w = _on_list(exact, lists.checked(candidates, None), *regularisation)
    return w.to(z.device, z.dtype)


def _on_list(z: Tensor, edge_index: Tensor, *regularisation: Any) -> Tensor:
    """A weight for each distance, where `z` goes with the list as it is or as it is tidied."""
    nodes, edge_index = torch.unique(edge_index, return_inverse=True)
    n, proper = len(nodes), edge_index[0] != edge_index[1]
    keys, pair = torch.unique(
        lists.keys(edge_index[0], edge_index[1], n)[proper], return_inverse=True
    )
    if z.shape not in (proper.shape, keys.shape):
        raise ValueError(
            f"expected a distance for each of the {len(proper)} columns of candidates, "
            f"got shape {list(z.shape)}"
        )
    if not len(keys):
        return torch.zeros_like(z)
    tidy = lists.from_keys(keys, n).numpy(), n
    if z.shape != proper.shape:
        return weights(z, *tidy, *regularisation)
    means = z.new_zeros(len(keys)).index_add(0, pair, z[proper]) / pair.bincount()
    return torch.zeros_like(z).masked_scatter(proper, weights(means, *tidy, *regularisation)[pair])


def weights(
    z: Tensor,
    ends: np.ndarray,
    n: int,
    degree: float | None,
    alpha: Any,
    beta: Any,
    stuck: np.ndarray | None = None,
) -> Tensor:
    """The minimiser for checked options, over a tidy list or the TRIANGLE."""
    if degree:
        return _with_degree(z, ends, degree, np.zeros(n, bool) if stuck is None else stuck)
    a, b = (torch.as_tensor(t, dtype=torch.float64, device="cpu").sqrt() for t in (alpha, beta))
    return _minimiser(z, ends, (a * b).reshape(()), n) * (a / b).reshape(())


def edge_ends(w: Tensor, ends: np.ndarray, n: int) -> Tensor:
    """The pairs of positive weight, [2, E]."""
    return torch.from_numpy(
        np.stack(newton.edge_ends(w.detach().numpy(), ends, n)).astype(np.int64)
    )


def _with_degree(z: Tensor, ends: np.ndarray, avg_degree: float, stuck: np.ndarray) -> Tensor:
    """Bisect for θ = √(αβ), on a grid that scales with z, so that the gradient can follow θ.

    As in the layer, the degree leaves out `stuck` nodes and the edges between duplicates.
    """
    values, n = z.detach().numpy(), len(stuck)
    nearest = newton.nearest_pairs(values, ends, n, 0.0)[0]
    counted = (nearest >= 0) & ~(stuck & (2 * stuck.sum() < n))
    nearest = nearest[counted]
    scale = z[nearest].log().mean().exp() if len(nearest) else z.new_ones(())
    wanted, available = avg_degree * counted.sum(), np.isfinite(values).sum()

    low, high, octave, best = -math.inf, math.inf, 0.0, (math.inf, 0.0)
    while high - low > FINEST_OCTAVE and high > LEAST_OCTAVE:
        w = _minimiser(z, ends, scale * 2**octave, n)
        edges = edge_ends(w, ends, n).numpy()
        miss = counted[edges[:, values[w.detach().numpy() > 0] > 0]].sum() - wanted
        if (abs(miss), -octave) < best:
            best, chosen, connected = (abs(miss), -octave), w, len(np.unique(edges))
        exhausted = miss < 0 and edges.shape[1] == available
        if exhausted or abs(miss) <= max(DEGREE_TOLERANCE * wanted, 1):
            break
        low, high = (low, octave) if miss > 0 else (octave, high)
        if math.isfinite(high - low):
            octave = (low + high) / 2
        else:  # upwards with care, as a dense graph is costly
            octave = 2 * octave - 2 if miss > 0 else octave + 2
    return chosen * (connected / (2 * chosen.sum())) if connected else chosen


def _minimiser(z: Tensor, ends: np.ndarray, theta: Tensor, n: int) -> Tensor:
    """The minimiser for α = β = θ, which is that of z / θ for α = β = 1."""
    w = torch.from_numpy(_minimise(z.detach().numpy(), ends, float(theta.detach()), n))
    if not (torch.is_grad_enabled() and (z.requires_grad or theta.requires_grad)):
        return w
    edges, ones = w.nonzero()[:, 0], w.new_ones(n)
    once = edge_ends(w, ends, n)
    edge_index, pair = torch.cat([once, once.flip(0)], 1), edges.repeat(2)
    both = implicit.weights(z[pair] / theta, edge_index, w[pair], ones, ones)
    return w.index_put((edges,), both[: len(edges)])


def _minimise(z: np.ndarray, ends: np.ndarray, theta: float, n: int) -> np.ndarray:
    with suppress(FloatingPointError), np.errstate(over="raise"):  # infinity would mean no edge
        w, converged = newton.minimise(z / theta, ends, n, MAX_STEPS)
        if converged:
            return w
    raise RuntimeError(
        f"solve did not converge within {MAX_STEPS} Newton steps, on distances up to "
        f"{z[np.isfinite(z)].max():.1e} with √(αβ) = {theta:.1e}; a denser graph is easier to find"
    )
