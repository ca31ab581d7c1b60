"""From the graphs of `scan` to what PyG and PyTorch Geometric Temporal take."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Batch, Data

from torchgl._core.graphs import Graph
from torchgl._core.precision import state_dtype

__all__ = ["to_batch", "to_snapshots"]


def to_batch(graphs: Sequence[Graph], x: Tensor, **attributes: Tensor) -> Batch:
    """A `Batch` in which step t has the graph `graphs[t]` and the node features `x[t]`.

    Args:
        graphs: T graphs. Gradients pass through their weights, which become `edge_weight`.
        x: [T, N, ...]. With `num_streams`, flatten the streams and the nodes into one axis.
        attributes: Further tensors with T first, such as `y`.

    Returns:
        The `Batch`, with T N nodes.
    """
    for name, tensor in {"x": x, **attributes}.items():
        if tensor.shape[:1] != (len(graphs),) or not graphs:
            raise ValueError(
                f"expected {name} to have one entry for each of at least 1 graph, "
                f"got shape {list(tensor.shape)} for {len(graphs)} graphs"
            )
    nodes = torch.cat([edge_index for edge_index, _ in graphs], 1)
    if x.dim() < 2 or (not x.is_meta and bool((nodes >= x.shape[1]).any())):
        raise ValueError(
            f"expected x of shape [T, N, ...] with every node of the graphs, got {list(x.shape)}; "
            "with num_streams, pass x.flatten(1, 2)"
        )
    steps = zip(graphs, x, *attributes.values(), strict=True)
    names = ("x", *attributes)
    return Batch.from_data_list(
        [
            Data(edge_index=index, edge_weight=weight, **dict(zip(names, parts, strict=True)))
            for (index, weight), *parts in steps
        ]
    )


def to_snapshots(graphs: Sequence[Graph]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Convert graphs for PyTorch Geometric Temporal.

    Args:
        graphs: Such as those of `scan`.

    Returns:
        The `edge_indices` and `edge_weights` of a `DynamicGraphTemporalSignal`, in NumPy.
    """
    indices = [index.numpy(force=True) for index, _ in graphs]
    weights = [weight.to(state_dtype(weight.dtype)).numpy(force=True) for _, weight in graphs]
    return indices, weights
