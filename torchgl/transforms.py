"""PyG transforms."""

from typing import Any

import torch
from torch_geometric.transforms import BaseTransform

from torchgl._smooth import options
from torchgl._smooth.learn import learn_graph

__all__ = ["SmoothGraph"]


class SmoothGraph(BaseTransform):  # type: ignore[misc]
    """Give a `Data` or a `Batch` the `edge_index` and `edge_weight` of `learn_graph`.

    Any `edge_attr` is dropped with the edges that it described, as `KNNGraph` does.

    Args:
        avg_degree: As in `learn_graph`.
        alpha: As in `learn_graph`.
        beta: As in `learn_graph`.
        key: The node attribute to learn from, such as "pos".
        standardize: As in `learn_graph`.
    """

    standardize = False  # in a pickle that lacks it

    def __init__(
        self,
        avg_degree: float | None = None,
        *,
        alpha: float | None = None,
        beta: float | None = None,
        key: str = "x",
        standardize: bool = False,
    ) -> None:
        self.avg_degree = options.any_size_degree(avg_degree, alpha, beta)
        self.alpha, self.beta, self.key, self.standardize = alpha, beta, key, bool(standardize)

    def forward(self, data: Any) -> Any:
        if (x := getattr(data, self.key, None)) is None:
            raise ValueError(f"expected data.{self.key}, got only {data.keys()}; set key= to one")
        data.edge_attr = None
        data.edge_index, data.edge_weight = learn_graph(
            x,
            avg_degree=self.avg_degree,
            alpha=self.alpha,
            beta=self.beta,
            batch=data.batch,
            standardize=self.standardize,
        )
        if hasattr(data, "_slice_dict"):  # or a Batch would split at its old edges
            cuts = torch.searchsorted(data.edge_index[0], data.ptr).cpu()
            data._slice_dict = {**data._slice_dict, "edge_index": cuts, "edge_weight": cuts}
            data._inc_dict = {
                **data._inc_dict,
                "edge_index": data.ptr[:-1].cpu(),
                "edge_weight": None,
            }
            data._slice_dict.pop("edge_attr", None)
        return data

    def __repr__(self) -> str:
        # PyG tells a stale `pre_transform` cache by this.
        shown = f"avg_degree={self.avg_degree}, alpha={self.alpha}, beta={self.beta}"
        shown += f", key={self.key!r}"
        if self.standardize:
            shown += ", standardize=True"
        return f"{type(self).__name__}({shown})"
