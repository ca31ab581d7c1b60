"""The exact minimiser for given distances."""

import numpy as np
import torch
from torch import Tensor

from torchgl._core import candidates as lists
from torchgl._core.checks import inputs, misuse
from torchgl._core.dispatch.devices import solving_device
from torchgl._core.pairs import Pairs
from torchgl._smooth import options
from torchgl._smooth.exact import minimiser
from torchgl._smooth.exact.minimiser import Regularisation


def solve(
    z: Tensor | np.ndarray,
    *,
    alpha: float | Tensor | None = None,
    beta: float | Tensor | None = None,
    avg_degree: float | None = None,
    candidates: Tensor | np.ndarray | None = None,
) -> Tensor:
    """Find the w ≥ 0 that minimises 2 zᵀw + β ‖w‖² - α Σ log Sw, as `OPADMM` tracks it.

    The work is done in float64. The result has the device and the floating dtype of `z`, and is
    differentiable in `z`, `alpha` and `beta`.

    Args:
        z: Squared distances, [N (N - 1) / 2], in the order of `torch.pdist`. A pair at infinity
            gets no edge.
        alpha: α, given with `beta`.
        beta: β.
        avg_degree: In place of both: the mean number of edges at a node, whose weights then sum
            to 1 on average. The default is 8, or N - 1 if that is less. It is met within 0.5%, or
            as nearly as ties allow.
        candidates: An `edge_index` of the pairs that may be edges. `z` and the result then have
            an entry for each column. Columns of one pair share their mean distance and a weight.

    Returns:
        A weight for each distance.

    Raises:
        RuntimeError: If the solver does not converge.

    Example:
        >>> z = torch.pdist(torch.tensor([[0.0], [1.0], [5.0], [6.0]])).square()
        >>> solve(z, alpha=3, beta=2)
        tensor([1., 0., 0., 0., 0., 1.])
    """
    misuse.refuse_transforms(z)
    z = inputs.as_distances(z)
    if candidates is None:
        n = inputs.count_nodes(z)
        degree = options.checked_degree(n, avg_degree, alpha, beta)
        return minimiser.weights(z, Pairs(n, None, z.device), Regularisation(degree, alpha, beta))
    degree = options.any_size_degree(avg_degree, alpha, beta)
    device = solving_device(z)
    edge_index = lists.as_node_pairs(candidates, None).to(device)
    w = _on_list(z.to(device).double(), edge_index, Regularisation(degree, alpha, beta))
    return w.to(z.dtype).to(z.device)


def _on_list(z: Tensor, edge_index: Tensor, regularisation: Regularisation) -> Tensor:
    """A weight for each distance, where `z` goes with the list as it is or as it is tidied."""
    nodes, edge_index = torch.unique(edge_index, return_inverse=True)
    n = len(nodes)
    proper = edge_index[0] != edge_index[1]
    column_keys = lists.keys(edge_index[0], edge_index[1], n)
    keys, pair = torch.unique(column_keys[proper], return_inverse=True)
    if z.shape not in (proper.shape, keys.shape):
        raise ValueError(
            f"expected a distance for each of the {len(proper)} columns of candidates, "
            f"got shape {list(z.shape)}"
        )
    if not len(keys):
        return torch.zeros_like(z)
    tidy = Pairs(n, lists.from_keys(keys, n), z.device)
    if z.shape != proper.shape:
        return minimiser.weights(z, tidy, regularisation)
    means = z.new_zeros(len(keys)).index_add(0, pair, z[proper]) / pair.bincount()
    w = minimiser.weights(means, tidy, regularisation)
    return torch.zeros_like(z).masked_scatter(proper, w[pair])
