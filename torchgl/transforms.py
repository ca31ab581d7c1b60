"""PyG transforms that give a `Data` or a `Batch` an `edge_index` and an `edge_weight`.

As `KNNGraph` does, they drop any `edge_attr` with the edges that it described. PyG tells a stale
`pre_transform` cache by a transform's `repr`, so that shows every option that shapes the graph.
"""

import zlib
from typing import Any, Literal

import torch
from torch import Tensor
from torch_geometric.data import HeteroData
from torch_geometric.transforms import BaseTransform

from torchgl._builders.knn import weighted_knn_graph
from torchgl._builders.learn import learn_graph
from torchgl._core import candidates as lists
from torchgl._core.checks.arguments import integer
from torchgl._core.graphs import Graph
from torchgl._core.options import is_auto
from torchgl._smooth import options

__all__ = ["SmoothGraph", "WeightedKNNGraph"]


class WeightedKNNGraph(BaseTransform):  # type: ignore[misc]
    """`weighted_knn_graph` as a transform, for tables and point clouds.

    Args:
        k: Neighbours a node.
        cosine: Compare the rows' directions.
        key: The node attribute to use. The default is `pos`, or else `x`.
    """

    def __init__(self, k: int = 6, *, cosine: bool = False, key: str | None = None) -> None:
        self.k = integer("k", k, least=1)
        self.cosine = bool(cosine)
        self.key = key

    def forward(self, data: Any) -> Any:
        """Replace the edges.

        Args:
            data: A `Data` or a `Batch`.

        Returns:
            It, with a new `edge_index` and `edge_weight`.
        """
        x = _features(self, data, ("pos", "x") if self.key is None else (self.key,))
        return _with_graph(data, weighted_knn_graph(x, self.k, data.batch, cosine=self.cosine))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(k={self.k}, cosine={self.cosine}, key={self.key!r})"


class SmoothGraph(BaseTransform):  # type: ignore[misc]
    """`learn_graph` as a transform, for nodes whose features are series.

    Args:
        avg_degree: Edges a node, on average. The default is 8.
        alpha: α, given with `beta` in place of `avg_degree`.
        beta: β.
        key: The node attribute to learn from, such as "pos".
        standardize: Centre and scale each node's row.
        candidates: "auto" for an approximate search, or an `edge_index` of the pairs that may be
            edges. In a `Batch`, it applies to each graph.
        max_pairs: As in `learn_graph`.
    """

    # These defaults are for an old pickle that lacks the attributes.
    standardize = False
    candidates: Tensor | Literal["auto"] | None = None
    max_pairs: float | None = None

    def __init__(
        self,
        avg_degree: float | None = None,
        *,
        alpha: float | None = None,
        beta: float | None = None,
        key: str = "x",
        standardize: bool = False,
        candidates: Tensor | Literal["auto"] | None = None,
        max_pairs: float | None = None,
    ) -> None:
        self.avg_degree = options.any_size_degree(avg_degree, alpha, beta)
        self.alpha = alpha
        self.beta = beta
        self.key = key
        self.standardize = bool(standardize)
        is_list = candidates is not None and not is_auto(candidates)
        self.candidates = lists.as_node_pairs(candidates, None) if is_list else candidates
        self.max_pairs = max_pairs

    def forward(self, data: Any) -> Any:
        """Replace the edges.

        Args:
            data: A `Data` or a `Batch`.

        Returns:
            It, with a new `edge_index` and `edge_weight`.
        """
        x = _features(self, data, (self.key,))
        candidates = self.candidates
        if isinstance(candidates, Tensor) and data.batch is not None:
            sizes = data.batch.bincount().cpu()
            pairs = lists.as_node_pairs(candidates, int(sizes.min()))
            first_nodes = sizes.cumsum(0) - sizes
            candidates = (pairs[:, None] + first_nodes[:, None]).flatten(1)
        graph = learn_graph(
            x,
            avg_degree=self.avg_degree,
            alpha=self.alpha,
            beta=self.beta,
            batch=data.batch,
            standardize=self.standardize,
            candidates=candidates,
            max_pairs=self.max_pairs,
        )
        return _with_graph(data, graph)

    def __repr__(self) -> str:
        shown = f"avg_degree={self.avg_degree}, alpha={self.alpha}, beta={self.beta}"
        shown += f", key={self.key!r}"
        if self.standardize:
            shown += ", standardize=True"
        if isinstance(self.candidates, Tensor):
            checksum = zlib.crc32(self.candidates.numpy().tobytes())
            shown += f", candidates=<{self.candidates.shape[1]} pairs, checksum {checksum:x}>"
        elif self.candidates:
            shown += f", candidates={self.candidates!r}"
        return f"{type(self).__name__}({shown})"


def _features(transform: BaseTransform, data: Any, keys: tuple[str, ...]) -> Any:
    """The first of these attributes that `data` has."""
    if isinstance(data, HeteroData):
        raise TypeError(
            f"expected a Data for {type(transform).__name__}, got a HeteroData; call "
            "weighted_knn_graph or learn_graph on one node type's features, and store the result "
            "under an edge type"
        )
    for key in keys:
        x = getattr(data, key, None)
        if x is not None:
            return x
    wanted = " or ".join(f"data.{key}" for key in keys)
    raise ValueError(f"expected {wanted}, got only {data.keys()}; set key= to one")


def _with_graph(data: Any, graph: Graph) -> Any:
    data.edge_attr = None
    data.edge_index, data.edge_weight = graph
    if hasattr(data, "_slice_dict"):  # or a Batch would split at its old edges
        cuts = torch.searchsorted(data.edge_index[0], data.ptr).cpu()
        data._slice_dict = {**data._slice_dict, "edge_index": cuts, "edge_weight": cuts}
        data._slice_dict.pop("edge_attr", None)
        offsets = data.ptr[:-1].cpu()
        data._inc_dict = {**data._inc_dict, "edge_index": offsets, "edge_weight": None}
    return data
