"""Checks on samples, costs and distances, all made before any state changes."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgl._core.precision import largest_reading

Array = Tensor | np.ndarray  # or a pandas table
MAX_DENSIFIED = 2**28  # entries of a sparse table, which then take 2 GB in float64


def as_real(x: Any) -> Tensor:
    """Return a tensor, or a NumPy or pandas array, as a tensor. What is masked becomes NaN."""
    tensor = x if isinstance(x, Tensor) else torch.from_numpy(_as_array(x))
    if tensor.layout != torch.strided:
        raise TypeError(f"expected a dense tensor, got one of {tensor.layout}; see to_dense()")
    if tensor.dtype.is_complex:
        raise TypeError(f"expected real numbers, got {tensor.dtype}; see torch.view_as_real")
    return tensor


def values_of(x: Any) -> Any:
    """The tensor of a `data.Series`, and anything else as it is."""
    return x.values if is_series(x) else x


def names_of(x: Any, axis: int) -> list[object] | None:
    """The labels along an axis of a pandas table or a `data.Series`."""
    if is_series(x):
        return list(x.names) if axis == 1 else None
    return x.axes[axis].tolist() if hasattr(x, "iloc") else None


def node_names(xs: Any, num_nodes: int) -> list[Any]:
    """The names in a whole series, or else the nodes' positions."""
    return names_of(xs, axis=1) or list(range(num_nodes))


def is_series(x: Any) -> bool:
    """Whether it is a `data.Series`, without importing pandas to ask."""
    has_fields = all(hasattr(x, field) for field in ("times", "names", "values"))
    return has_fields and not hasattr(x, "iloc")  # a table may have columns with those names


def as_edge_index(edge_index: Any, name: str) -> Tensor:
    """Check the shape of an `edge_index`, and return it as int64."""
    index = as_real(edge_index)
    if index.dim() != 2 or index.shape[0] != 2 or index.is_floating_point():
        raise ValueError(
            f"expected {name} to be an edge_index of integers, [2, E], "
            f"got {index.dtype} of shape {list(index.shape)}"
        )
    return index.long()


def _table_values(table: Any) -> Any:
    """The values of a pandas table or column, with NaN for pandas' own missing value."""
    dtypes = list(table.dtypes.items()) if table.ndim == 2 else [(table.name, table.dtype)]
    not_numeric = [f"{name!r} ({dtype})" for name, dtype in dtypes if dtype.kind not in "biufc"]
    if not_numeric:
        raise TypeError(
            f"expected columns of numbers, got {', '.join(not_numeric[:5])}; drop them, or move "
            "them to the index"
        )
    has_numpy_dtypes = all(isinstance(dtype, np.dtype) for _, dtype in dtypes)
    if has_numpy_dtypes and table.to_numpy().dtype != object:
        return table.to_numpy()
    return table.to_numpy(float, na_value=np.nan)


def _as_array(x: Any) -> np.ndarray:
    """A copy, as torch takes no read-only, reversed or big-endian arrays."""
    if hasattr(x, "iloc"):
        x = _table_values(x)
    if not isinstance(x, np.ndarray):
        raise TypeError(f"expected a tensor or a NumPy array, got {type(x).__name__}")
    if x.dtype.kind not in "biufc":
        raise TypeError(f"expected an array of numbers, got one of {x.dtype}")
    if np.ma.is_masked(x):
        x = np.where(np.ma.getmaskarray(x), np.nan, np.ma.getdata(x))
    return np.array(x, x.dtype.newbyteorder("="), order="C")


def as_distances(z: Array) -> Tensor:
    """Return a vector of distances as floats."""
    z = as_real(z)
    if z.dim() == 1 and len(z) and not z.detach().min() >= 0:
        at = int((~(z >= 0)).nonzero()[0])
        raise ValueError(
            "expected distances of 0 or more, or infinity for a pair with no edge, "
            f"got {float(z.detach()[at]):g} at index {at}"
        )
    return _as_floating(z)


def _as_floating(x: Tensor) -> Tensor:
    return x if x.is_floating_point() else x.to(torch.get_default_dtype())


def count_nodes(z: Tensor) -> int:
    """The number of nodes that have these distances over all pairs."""
    n = (1 + math.isqrt(1 + 8 * z.numel())) // 2
    if z.dim() != 1 or n < 2 or len(z) != n * (n - 1) // 2:
        raise ValueError(
            "expected a vector of N (N - 1) / 2 distances for N >= 2 nodes, as torch.pdist gives, "
            f"got shape {list(z.shape)}"
        )
    return n


def as_features(x: Any, max_dense: float = math.inf) -> Tensor:
    """Return node features as floats, [N, F].

    A sparse table of more than `max_dense` entries stays sparse, as a coalesced COO tensor, unless
    it has NaN or needs a gradient.
    """
    if hasattr(x, "tocoo") or (isinstance(x, Tensor) and x.layout != torch.strided):
        table = _as_sparse(x)
        if table.numel() > max_dense and _can_stay_sparse(table):
            return _as_floating(table)
        if table.numel() > MAX_DENSIFIED:
            raise ValueError(
                "expected a sparse table that is small enough to make dense, got one of "
                f"{list(table.shape)}; weighted_knn_graph takes any size, if the values are finite "
                "and need no gradient"
            )
        x = table.to_dense()
    return _as_dense_features(as_real(x))


def _can_stay_sparse(x: Tensor) -> bool:
    is_sparse_matrix = x.dim() == 2 and x.sparse_dim() == 2
    if x.requires_grad or x.is_complex() or not is_sparse_matrix:
        return False
    return bool(x.values().isfinite().all())


def _as_dense_features(x: Tensor) -> Tensor:
    if x.dim() not in (1, 2) or 0 in x.shape[1:]:
        raise ValueError(f"expected shape [N] or [N, F] with F >= 1, got {list(x.shape)}")
    x = _as_floating(x)
    if x.dim() == 1:
        x = x[:, None]
    limit = largest_reading(torch.float64, x.shape[1])
    beyond = x.detach().abs() > min(limit, torch.finfo(x.dtype).max)
    if beyond.any():
        node, feature = beyond.nonzero()[0].tolist()
        raise ValueError(
            f"expected features within ±{limit:.1e}, or NaN for a missing one, "
            f"got {float(x.detach()[node, feature]):g} at node {node}, feature {feature}"
        )
    return x


def _as_sparse(x: Any) -> Tensor:
    """A coalesced COO tensor, from any sparse form of torch or SciPy."""
    if isinstance(x, Tensor):
        return x.to_sparse_coo().coalesce()  # type: ignore[no-untyped-call, no-any-return]
    table = x.tocoo()
    places = np.stack([table.row, table.col][-table.ndim :]).astype(np.int64)
    indices = torch.from_numpy(places)
    values = as_real(table.data)
    coo = torch.sparse_coo_tensor(indices, values, table.shape, device="cpu", check_invariants=True)
    return coo.coalesce()


def as_groups(batch: Array | None, num_nodes: int) -> tuple[Tensor, ...]:
    """Return the nodes of each graph of a PyG `batch` vector, in order, on the CPU."""
    if batch is None:
        return (torch.arange(num_nodes, device="cpu"),)
    batch = as_real(batch).cpu()
    if batch.shape != (num_nodes,) or batch.is_floating_point():
        raise ValueError(
            f"expected batch to hold an integer for each of {num_nodes} nodes, "
            f"got {batch.dtype} of shape {list(batch.shape)}"
        )
    sizes = batch.unique(return_counts=True)[1]  # type: ignore[no-untyped-call]
    return torch.split_with_sizes(batch.argsort(stable=True), sizes.tolist())


class Block:
    """Samples, and their shape as [T, (B,) N, F]. A view of that shape is slow beside a step."""

    __slots__ = ("names", "shape", "values")

    def __init__(
        self, values: Tensor, shape: tuple[int, ...], names: list[object] | None = None
    ) -> None:
        self.values = values
        self.shape = shape
        self.names = names  # of the nodes

    def tensor(self) -> Tensor:
        return self.values.view(self.shape)

    def on_cpu(self) -> "Block":
        return Block(self.values.cpu(), self.shape, self.names)


def as_block(x: Array, nodes: tuple[int, ...], several: bool) -> Block:
    """Check the shape of one sample, or of `several`."""
    x = as_real(x)
    shape = (*x.shape,) if several else (1, *x.shape)
    sample_shape = shape[1:]
    if sample_shape == nodes:
        return Block(x, (*shape, 1))
    if sample_shape[:-1] == nodes and sample_shape[-1] > 0:
        return Block(x, shape)
    axes = ", ".join(map(str, nodes))
    hint = ""
    if several:
        axes = f"T, {axes}"
    elif nodes[-1] in sample_shape[len(nodes) :]:
        hint = "; update() takes several steps, and so does scan()"
    raise ValueError(
        f"expected shape [{axes}] or [{axes}, F] with F >= 1, got {list(x.shape)}{hint}"
    )


def as_cost(cost: Array, like: Tensor, nodes: tuple[int, ...], pairs: int) -> tuple[Tensor, bool]:
    """Return a cost in the dtype of `like`, and whether it is a matrix over the `nodes`.

    It may also be a vector of this many `pairs`, if any. Either may have an axis of streams first.
    """
    cost = as_real(cost)
    *streams, n = nodes
    vectors = [(pairs,), (*streams, pairs)] if pairs else []
    shapes = [*vectors, (n, n), (*streams, n, n)]
    if cost.shape not in shapes:
        allowed = " or ".join(str(list(shape)) for shape in dict.fromkeys(shapes))
        hint = "" if pairs else "; LearnedCost needs directed=True for this layer"
        raise ValueError(
            f"expected a cost of shape {allowed}, one for each pair, got {list(cost.shape)}{hint}"
        )
    check_device("cost", cost, like.device)
    return cost.to(like.dtype), cost.shape not in vectors


def check_cost(cost: Tensor | None) -> None:
    """Refuse a cost that is not positive and finite."""
    if cost is None or cost.is_meta:
        return
    least, most = cost.aminmax()
    if not (float(least) > 0 and float(most) < math.inf):
        at = (~((cost > 0) & cost.isfinite())).nonzero()[0].tolist()
        pair = at[-1] if cost.dim() < 3 else at[-2:]
        raise ValueError(
            f"expected a cost that is positive and finite in {cost.dtype}, "
            f"got {float(cost[tuple(at)]):g} at pair {pair}"
        )


def usable_cost(cost: Tensor) -> Tensor:
    """An unchecked cost that is not positive and finite counts as 1."""
    return torch.where((cost > 0) & (cost < math.inf), cost, 1)


def check_series_shape(shape: tuple[int, ...]) -> None:
    """For the functions that take a whole series, and so have no number of nodes to expect."""
    if len(shape) not in (2, 3) or shape[1] < 2 or 0 in shape[2:]:
        raise ValueError(
            f"expected a series of shape [T, N] or [T, N, F] with N >= 2, got {list(shape)}"
        )


def in_range(x: Tensor, dtype: torch.dtype, features: int) -> Tensor:
    """Which readings are there, and small enough for a state of this dtype."""
    return x.detach().to(dtype).abs() <= largest_reading(dtype, features)


def check_readings(xs: Tensor, dtype: torch.dtype, steps_taken: Tensor | None = None) -> None:
    """Refuse the first reading that is infinite, or whose square would overflow."""
    limit = largest_reading(dtype, xs.shape[-1])
    if xs.is_meta:
        return
    beyond = xs.to(dtype).abs() > limit
    if beyond.any():
        at = beyond.nonzero()[0].tolist()
        t, *stream, node, _ = at
        place = f"node {node} of stream {stream[0]}" if stream else f"node {node}"
        when = f"step {t}"
        if steps_taken is not None:
            overall = int(steps_taken.max()) + t
            when += f" of this call (step {overall} of the stream, counting from 0)"
        raise ValueError(
            f"expected readings within ±{limit:.1e} for a {dtype} layer, or NaN for a missing one, "
            f"got {float(xs[tuple(at)]):g} at {place} in {when}"
        )


def check_device(name: str, x: Tensor, device: torch.device) -> None:
    """Refuse a tensor that is not where the state is."""
    if x.device != device:
        raise ValueError(
            f"expected {name} on the layer's device, {device}, got {x.device}; move one with .to()"
        )
