"""A graph from node features, with no state."""

import numpy as np
import torch
from torch import Tensor

from torchgl import _inputs, _settings
from torchgl._fused import newton
from torchgl._graphs import Graph, cast_weights
from torchgl._solve import solve, with_degree

ROUNDING = 1e-12  # of two nodes' squared norms: a smaller distance is that of identical nodes
BYTES_A_PAIR = 80  # at the peak


def learn_graph(
    x: Tensor | np.ndarray,
    *,
    avg_degree: float | None = None,
    alpha: float | Tensor | None = None,
    beta: float | Tensor | None = None,
    batch: Tensor | np.ndarray | None = None,
    max_pairs: float = _settings.MAX_PAIRS // 8,
) -> Graph:
    """Return the `edge_index, edge_weight` on which `x` is smooth: a weighted `knn_graph`.

    It is `solve` on the squared distances between the rows of `x`, and is differentiable in `x`,
    `alpha` and `beta`.

    Args:
        x: Node features, [N] or [N, F]. Two nodes are compared on the features that neither has
            as NaN, scaled up to F.
        avg_degree: Edges a node, on average, in each graph. The default is 8. A graph with too
            few nodes for it is complete.
        alpha: α, given with `beta` in place of `avg_degree`.
        beta: β.
        batch: The graph that each node belongs to, [N]. No edge joins two graphs.
        max_pairs: Refuse a graph with more pairs than this. A pair takes about 80 bytes.

    Example:
        >>> learn_graph(torch.tensor([[0.0], [1.0], [5.0], [6.0]]), avg_degree=1)
        (tensor([[0, 1, 2, 3],
                [1, 0, 3, 2]]), tensor([1., 1., 1., 1.]))
    """
    x = _inputs.as_features(x)
    degree = _settings.any_size_degree(avg_degree, alpha, beta)
    features = x.cpu().double()
    indices, weights = [torch.empty(2, 0, dtype=torch.int64, device="cpu")], [features[:0, 0]]
    for nodes in _inputs.as_groups(batch, len(x)):
        if (n := len(nodes)) > 1:
            _settings.check_size(n, 1, max_pairs, BYTES_A_PAIR)
            z = _distances(own := features[nodes])
            if degree:
                w = with_degree(z, min(degree, n - 1), _stuck(own.detach().numpy()))
            else:
                w = solve(z, alpha=alpha, beta=beta)
            ends = np.stack(newton.edge_ends(w.detach().numpy(), n)).astype(np.int64)
            edge_index = nodes[torch.from_numpy(ends)]
            indices += [edge_index, edge_index.flip(0)]
            weights += 2 * [w[w > 0]]
    edge_index, edge_weight = torch.cat(indices, 1), torch.cat(weights)
    order = (edge_index[0] * len(x) + edge_index[1]).argsort()
    return edge_index[:, order].to(x.device), cast_weights(edge_weight[order], x).to(x.device)


def _stuck(x: np.ndarray) -> np.ndarray:
    """The nodes whose many features are all one value, as in the series of a dead sensor."""
    flat = np.fmin.reduce(x, 1) == np.fmax.reduce(x, 1)
    return np.asarray(flat & (np.isfinite(x).sum(1) > _settings.MIN_REPEATS))


def _distances(x: Tensor) -> Tensor:
    """Squared distances in `torch.pdist` order, infinite where no feature is shared."""
    row, col = torch.triu_indices(len(x), len(x), 1, device="cpu")
    read = (~x.isnan()).double()
    x = (x - x.detach().nanmedian(0).values).nan_to_num()  # or a common offset would cancel
    if read.all():
        own = x.square().sum(1)
        norms, shared = own[row] + own[col], x.new_tensor(x.shape[1])
    else:
        own = x.square() @ read.T
        norms, shared = own[row, col] + own[col, row], (read @ read.T)[row, col]
    z = norms - 2 * (x @ x.T)[row, col]
    z = torch.where(z > ROUNDING * norms, z, 0) * (x.shape[1] / shared.clamp(min=1))
    return torch.where(shared > 0, z, torch.inf)
