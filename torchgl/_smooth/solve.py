"""The exact minimiser."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgl._core import candidates as lists
from torchgl._core import inputs, misuse
from torchgl._core.pairs import Pairs
from torchgl._smooth import implicit, options
from torchgl._smooth.methods import exact_solver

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

    The work is done on the device of `z`, in float64. The result has its floating dtype, and
    is differentiable in `z`, `alpha` and `beta`.

    Args:
        z: Squared distances, [N (N - 1) / 2], in the order of `torch.pdist`. A pair at infinity
            gets no edge.
        alpha: α, given with `beta`.
        beta: β.
        avg_degree: In place of both: the mean number of edges at a node, whose weights then sum
            to 1 on average. The default is 8, or N - 1 if that is less. It is met within 0.5%, or
            as nearly as ties allow, which takes about ten solves.
        candidates: An `edge_index` of the pairs that may be edges. `z` and the result then have
            an entry for each column. Columns of one pair share their mean distance and a weight.

    Raises:
        RuntimeError: If the solver does not converge.

    Example:
        >>> z = torch.pdist(torch.tensor([[0.0], [1.0], [5.0], [6.0]])).square()
        >>> solve(z, alpha=3, beta=2)
        tensor([1., 0., 0., 0., 0., 1.])
    """
    misuse.refuse_transforms(z)
    z = inputs.as_distances(z)
    exact = in_float64(z).contiguous()
    if candidates is None:
        n = inputs.count_nodes(z)
        degree = options.checked_degree(n, avg_degree, alpha, beta)
        w = weights(exact, Pairs(n, None, exact.device), degree, alpha, beta)
    else:
        regularisation = options.any_size_degree(avg_degree, alpha, beta), alpha, beta
        w = _on_list(exact, lists.checked(candidates, None).to(exact.device), *regularisation)
    return w.to(z.dtype).to(z.device)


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
    tidy = Pairs(n, lists.from_keys(keys, n), z.device)
    if z.shape != proper.shape:
        return weights(z, tidy, *regularisation)
    means = z.new_zeros(len(keys)).index_add(0, pair, z[proper]) / pair.bincount()
    return torch.zeros_like(z).masked_scatter(proper, weights(means, tidy, *regularisation)[pair])


def in_float64(x: Tensor) -> Tensor:
    """On its own device, unless that has no float64."""
    return (x.cpu() if x.device.type == "mps" else x).double()


def weights(
    z: Tensor,
    pairs: Pairs,
    degree: float | None,
    alpha: options.Weight,
    beta: options.Weight,
    stuck: Tensor | None = None,
) -> Tensor:
    """The minimiser for checked options."""
    if degree:
        return _with_degree(z, pairs, degree, stuck)
    a, b = (torch.as_tensor(t, dtype=z.dtype, device=z.device).sqrt() for t in (alpha, beta))
    return _minimiser(z, pairs, (a * b).reshape(()))[0] * (a / b).reshape(())


def _with_degree(z: Tensor, pairs: Pairs, avg_degree: float, stuck: Tensor | None) -> Tensor:
    """Bisect for θ = √(αβ), on a grid that scales with z, so that the gradient can follow θ.

    As in the layer, the degree leaves out `stuck` nodes and the edges between duplicates.
    """
    values = z.detach()
    nearest = exact_solver(z).nearest_pairs(values, pairs)
    counted = nearest >= 0
    if stuck is not None and 2 * stuck.sum() < pairs.num_nodes:
        counted &= ~stuck
    nearest = nearest[counted]
    scale = z[nearest].log().mean().exp() if len(nearest) else z.new_ones(())
    wanted, available = avg_degree * len(nearest), int((values < math.inf).sum())

    low, high, octave, best = -math.inf, math.inf, 0.0, (math.inf, 0.0)
    while high - low > FINEST_OCTAVE and high > LEAST_OCTAVE:
        w, at, ends = _minimiser(values, pairs, scale.detach() * 2**octave)
        miss = int((counted[ends] & (values[at] > 0)).sum()) - wanted
        if (abs(miss), -octave) < best:
            best, chosen = (abs(miss), -octave), (w, at, ends)
        if (miss < 0 and len(at) == available) or abs(miss) <= max(DEGREE_TOLERANCE * wanted, 1):
            break
        low, high = (low, octave) if miss > 0 else (octave, high)
        if math.isfinite(high - low):
            octave = (low + high) / 2
        else:  # upwards with care, as a dense graph is costly
            octave = 2 * octave - 2 if miss > 0 else octave + 2
    w = _with_gradient(z, scale * 2 ** -best[1], pairs.num_nodes, *chosen)
    connected = len(torch.unique(chosen[2]))
    return w * (connected / (2 * w.sum())) if connected else w


def _minimiser(z: Tensor, pairs: Pairs, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The minimiser for α = β = θ, which is that of z / θ for 1; its edges; and their ends."""
    scaled, largest = z.detach() / theta.detach(), z.detach().nan_to_num(posinf=0).max()
    converged = bool((largest / theta.detach()).isfinite())  # infinity would mean no edge
    if converged:
        w, converged = exact_solver(z).minimise(scaled, pairs, MAX_STEPS)
    if not converged:
        raise RuntimeError(
            f"solve did not converge within {MAX_STEPS} Newton steps, on distances up to "
            f"{largest:.1e} with √(αβ) = {theta:.1e}; a denser graph is easier to find"
        )
    at = w.nonzero()[:, 0]
    ends = pairs.ends_at(at)
    return _with_gradient(z, theta, pairs.num_nodes, w, at, ends), at, ends


def _with_gradient(z: Tensor, theta: Tensor, n: int, w: Tensor, at: Tensor, ends: Tensor) -> Tensor:
    if not (torch.is_grad_enabled() and (z.requires_grad or theta.requires_grad)):
        return w
    edge_index, pair, ones = torch.cat([ends, ends.flip(0)], 1), at.repeat(2), w.new_ones(n)
    both = implicit.weights(z[pair] / theta, edge_index, w[pair], ones, ones, exact=True)
    return w.index_put((at,), both[: len(at)])
