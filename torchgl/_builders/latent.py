"""A graph on a network's hidden states, in tensor code of fixed shapes.

Values on the nodes are [B, N], and those on the edges [B, N, k]: each node with its k nearest.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from torchgl._builders import scaling
from torchgl._core.checks.arguments import integer
from torchgl._core.graphs import Graph
from torchgl._core.precision import full_precision, least_distance, state_dtype
from torchgl._core.products import product

ITERATIONS = 6
MAX_LOG_SCALE = 2.0  # beyond which so few iterations are far from the minimiser
FIRST_MARGIN = 0.3  # of μ over a node's mean distance

# A node's degree rises with its μ by 1/2 for each edge, or by 1 if its neighbours' μ rise too. A
# slope between those takes fewer iterations than either.
SLOPE_AN_EDGE = 0.7
MIN_SLOPE = 0.2


class LatentGraph(nn.Module):
    """Join each node with the `k` whose features are nearest, and weigh those edges.

    It is for features that change at every call, such as hidden states, and builds a graph for each
    entry of a batch. The weights are close to those of `weighted_knn_graph`, and differentiable in
    the features. It keeps no state and never leaves the device. Time and memory grow with B N².

    Args:
        k: Neighbours a node. In a graph with too few nodes, it is joined with all.
        cosine: Compare the features' directions. Rows of zeros are at right angles to all others.
        dense: Give an adjacency matrix in place of `edge_index` and `edge_weight`.

    Attributes:
        log_scale: The one parameter: the logarithm of a factor on all distances, at first 0. The
            higher it is, the more of the weight goes to the nearest. It counts up to 2.

    Example:
        >>> edge_index, edge_weight = LatentGraph(k=1)(torch.tensor([[0.0], [1.0], [3.0], [9.0]]))
        >>> edge_index
        tensor([[1, 0, 1, 2],
                [0, 1, 2, 3]])
    """

    def __init__(self, k: int, *, cosine: bool = False, dense: bool = False) -> None:
        super().__init__()
        self.k = integer("k", k, least=1)
        self.cosine = bool(cosine)
        self.dense = bool(dense)
        self.log_scale = nn.Parameter(torch.zeros(()))

    def reset_parameters(self) -> None:
        """Set `log_scale` back to 0."""
        nn.init.zeros_(self.log_scale)

    def forward(self, x: Tensor) -> Graph | Tensor:
        """Build the graphs.

        Args:
            x: Node features, [N, F] or [B, N, F]. A NaN or an infinity among them makes weights of
                its own graph NaN, and of no other.

        Returns:
            `edge_index`, [2, BNk], with each node's k nearest as its sources, and `edge_weight`,
            which is at least 0.25 and about 1 on average. Node i of graph b is bN + i. With
            `dense`, the same as [(B,) N, N] with a row for each target, so that `adjacency @ x`
            sums over each node's neighbours.
        """
        _check(x)
        graphs = x if x.dim() == 3 else x[None]
        num_graphs, n, _ = graphs.shape
        if n < 2:
            weights = graphs[..., :0]
            sources = torch.empty_like(weights, dtype=torch.int64)
        else:
            with full_precision(x):
                points = _normalised(graphs.to(state_dtype(x.dtype)), self.cosine)
                sources = _nearest(points.detach(), min(self.k, n - 1))
                weights = _weights(points, sources, self.log_scale).to(x.dtype)

        if self.dense:
            adjacency = weights.new_zeros(num_graphs, n, n).scatter(2, sources, weights)
            return adjacency if x.dim() == 3 else adjacency[0]
        nodes = torch.arange(num_graphs * n, device=x.device).view(num_graphs, n, 1)
        edge_index = torch.stack([sources + nodes[:, :1], nodes.expand_as(sources)])
        return edge_index.flatten(1), weights.flatten()

    def extra_repr(self) -> str:
        return f"k={self.k}, cosine={self.cosine}, dense={self.dense}"


def _check(x: object) -> None:
    if not isinstance(x, Tensor):
        raise TypeError(f"expected a tensor, got {type(x).__name__}; see weighted_knn_graph")
    if x.layout != torch.strided or not x.is_floating_point():
        raise TypeError(f"expected a dense tensor of floats, got {x.dtype} in {x.layout}")
    if x.dim() not in (2, 3) or x.shape[-1] == 0:
        raise ValueError(
            f"expected shape [N, F] or [B, N, F] with F >= 1, got {list(x.shape)}; "
            "flatten any further axes into B or into F"
        )


def _normalised(x: Tensor, cosine: bool) -> Tensor:
    """Points whose squares neither overflow nor vanish. The graph does not depend on their size."""
    size = x.detach().abs().amax(2 if cosine else (1, 2), keepdim=True)
    is_zero = size < least_distance(x.dtype)
    x = x / size.masked_fill(is_zero, 1)
    if not cosine:
        return x
    x = torch.cat([x, is_zero.to(x.dtype)], 2)  # or all would be near to a row of zeros
    return x * x.square().sum(2, keepdim=True).rsqrt()


def _nearest(points: Tensor, k: int) -> Tensor:
    """Each node's k nearest. Within its row, ‖a - b‖² is in the order of ‖b‖²/2 - a·b."""
    points = points.nan_to_num()  # so that no node is its own source
    points = points - _central_point(points)  # an offset would cancel in the products
    order = product(-points, points.mT).add_(points.square().sum(2)[:, None], alpha=0.5)
    is_itself = torch.eye(points.shape[1], dtype=torch.bool, device=points.device)
    return order.masked_fill_(is_itself, torch.inf).topk(k, largest=False).indices


def _central_point(points: Tensor) -> Tensor:
    """The point nearest to the mean. The mean itself would follow an outlier away from the rest."""
    from_mean = (points - points.mean(1, keepdim=True)).square().sum(2, keepdim=True)
    central = from_mean.argmin(1, keepdim=True)
    return points.gather(1, central.expand(-1, -1, points.shape[2]))


def _weights(points: Tensor, sources: Tensor, log_scale: Tensor) -> Tensor:
    """As `weighted_knn_graph` has them, but for the error of `_minimiser`."""
    z = _distances(points, sources)
    length, theta = scaling.local_scales(z.mean(2), z.amax(2), sources.shape[2])
    z = scaling.in_local_units(z, length[..., None], _at_sources(length, sources))
    scale = log_scale.to(z.dtype).clamp(max=MAX_LOG_SCALE).exp()
    z = z * (scale / theta)[..., None]

    share = _share(sources, z.dtype)
    w = _minimiser(z, sources, share)
    mean = (w * share).sum((1, 2), keepdim=True) / share.sum((1, 2), keepdim=True)
    return scaling.with_floor(w, mean + torch.finfo(w.dtype).eps)


def _distances(points: Tensor, sources: Tensor) -> Tensor:
    """From the differences, which unlike the products are exact for close points."""
    num_graphs, n, features = points.shape
    first_nodes = n * torch.arange(num_graphs, device=points.device)
    rows = sources + first_nodes[:, None, None]
    neighbours = points.flatten(0, 1).index_select(0, rows.flatten())
    neighbours = neighbours.view(*sources.shape, features)
    targets = points[:, :, None].expand_as(neighbours)
    return mse_loss(neighbours, targets, reduction="none").sum(3)  # one pass, in place of two


def _share(sources: Tensor, dtype: torch.dtype) -> Tensor:
    """A pair that both of its ends list counts half in each list."""
    num_graphs, n, _ = sources.shape
    listed = sources.new_zeros(num_graphs, n, n, dtype=torch.bool).scatter(2, sources, 1)
    is_mutual = listed.mT.gather(2, sources)
    return 1 - is_mutual.to(dtype) / 2


def _minimiser(z: Tensor, sources: Tensor, share: Tensor) -> Tensor:
    """The w of `solve` for α = β = 1, by a fixed number of iterations on μ = 1/degree.

    Each node takes the μ at which its degree, as a line b + cμ, is 1/μ:

        w = max(0, (μᵢ + μⱼ)/2 - z),    b = Sw - cμ,    μ = (√(b² + 4c) - b) / 2c
    """
    mu = z.mean(2) + FIRST_MARGIN
    for _ in range(ITERATIONS):
        w = _unclipped(mu, z, sources)
        edges = share * (w > 0)
        c = SLOPE_AN_EDGE * _sum_at_nodes(edges, sources) + MIN_SLOPE
        b = torch.addcmul(_sum_at_nodes(edges * w, sources), c, mu, value=-1)
        mu = (torch.addcmul(4 * c, b, b).sqrt() - b) / (2 * c)
    return _unclipped(mu, z, sources).relu()


def _unclipped(mu: Tensor, z: Tensor, sources: Tensor) -> Tensor:
    return torch.lerp(mu[..., None], _at_sources(mu, sources), 0.5) - z


def _at_sources(values: Tensor, sources: Tensor) -> Tensor:
    """From the nodes to the edges."""
    return values.gather(1, sources.flatten(1)).view_as(sources)


def _sum_at_nodes(values: Tensor, sources: Tensor) -> Tensor:
    """S: from the edges to both of their ends."""
    return values.sum(2).scatter_add(1, sources.flatten(1), values.flatten(1))
