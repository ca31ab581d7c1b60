"""Checks on samples, costs and distances, all made before any state changes."""

import math

import numpy as np
import torch
from torch import Tensor

from torchgl._settings import Settings
from torchgl._state import largest_reading, stream_axis


def as_real(x: Tensor | np.ndarray) -> Tensor:
    """Return a tensor or a NumPy array of real numbers as a tensor."""
    if isinstance(x, np.ndarray):
        x = torch.from_numpy(x.copy())  # torch takes no read-only or reversed arrays
    if not isinstance(x, Tensor):
        raise TypeError(f"expected a tensor or a NumPy array, got {type(x).__name__}")
    if x.is_complex():
        raise TypeError(f"expected real numbers, got {x.dtype}; see torch.view_as_real")
    return x


def as_distances(z: Tensor | np.ndarray) -> Tensor:
    """Return a vector of distances as floats."""
    z = as_real(z)
    if z.dim() == 1 and len(z) and not z.detach().min() >= 0:
        p = int((~(z >= 0)).nonzero()[0])
        raise ValueError(
            "expected distances of 0 or more, or infinity for a pair with no edge, "
            f"got {float(z.detach()[p]):g} at index {p}"
        )
    return z if z.is_floating_point() else z.to(torch.get_default_dtype())


def count_nodes(z: Tensor) -> int:
    """The number of nodes that have these distances over all pairs."""
    n = (1 + math.isqrt(1 + 8 * z.numel())) // 2
    if z.dim() != 1 or n < 2 or len(z) != n * (n - 1) // 2:
        raise ValueError(
            "expected a vector of N (N - 1) / 2 distances for N >= 2 nodes, as torch.pdist gives, "
            f"got shape {list(z.shape)}"
        )
    return n


def as_features(x: Tensor | np.ndarray) -> Tensor:
    """Return node features as floats, [N, F]."""
    x = as_real(x)
    if x.dim() not in (1, 2) or 0 in x.shape[1:]:
        raise ValueError(f"expected shape [N] or [N, F] with F >= 1, got {list(x.shape)}")
    x = x if x.is_floating_point() else x.to(torch.get_default_dtype())
    x = x if x.dim() == 2 else x[:, None]
    limit = largest_reading(torch.float64, x.shape[1])
    if (beyond := x.detach().cpu().double().abs() > limit).any():
        node, feature = beyond.nonzero()[0].tolist()
        raise ValueError(
            f"expected features within ±{limit:.1e}, or NaN for a missing one, "
            f"got {float(x.detach()[node, feature]):g} at node {node}, feature {feature}"
        )
    return x


def as_groups(batch: Tensor | np.ndarray | None, num_nodes: int) -> tuple[Tensor, ...]:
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


def as_samples(x: Tensor | np.ndarray, cfg: Settings, block: bool) -> Tensor:
    """Return one sample, or a block of them, as a [T, (B,) N, F] tensor."""
    x, nodes = as_real(x), (*stream_axis(cfg), cfg.num_nodes)
    shape = x.shape[1:] if block else x.shape
    features = shape[len(nodes) :]
    if shape[: len(nodes)] != nodes or len(features) > 1 or 0 in features:
        axes = ("T, " if block else "") + ", ".join(map(str, nodes))
        several = not block and cfg.num_nodes in shape[len(nodes) :]
        raise ValueError(
            f"expected shape [{axes}] or [{axes}, F] with F >= 1, got {list(x.shape)}"
            + ("; update() takes several steps, and so does scan()" if several else "")
        )
    return x.reshape(len(x) if block else 1, *nodes, features[0] if features else 1)


def as_cost(cost: Tensor | np.ndarray, z: Tensor) -> Tensor:
    """Return a factor for each entry of `z`, in its dtype."""
    cost = as_real(cost)
    if cost.shape not in (z.shape, z.shape[-1:]):
        shapes = f"[{z.shape[-1]}]" + (f" or {list(z.shape)}" if z.dim() > 1 else "")
        raise ValueError(
            f"expected a cost of shape {shapes}, one for each pair in the order of "
            f"z, got {list(cost.shape)}"
        )
    check_device("cost", cost, z.device)
    return cost.to(z.dtype).expand_as(z).contiguous()


def check_cost(cost: Tensor) -> None:
    """Refuse a cost that is not positive and finite."""
    least, most = cost.aminmax()
    if not (cost.is_meta or (float(least) > 0 and float(most) < math.inf)):
        at = (~((cost > 0) & cost.isfinite())).nonzero()[0].tolist()
        raise ValueError(
            f"expected a cost that is positive and finite in {cost.dtype}, "
            f"got {float(cost[tuple(at)]):g} at pair {at[-1]}"
        )


def check_readings(xs: Tensor, dtype: torch.dtype, steps_taken: Tensor) -> None:
    """Refuse the first reading that is infinite, or whose square would overflow."""
    limit = largest_reading(dtype, xs.shape[-1])
    if not xs.is_meta and (beyond := xs.to(dtype).abs() > limit).any():
        t, *stream, node, _ = at = beyond.nonzero()[0].tolist()
        place = f"node {node} of stream {stream[0]}" if stream else f"node {node}"
        raise ValueError(
            f"expected readings within ±{limit:.1e} for a {dtype} layer, or NaN for a missing one, "
            f"got {float(xs[tuple(at)]):g} at {place} in step {t} of this call "
            f"(step {int(steps_taken.max()) + t} of the stream, counting from 0)"
        )


def check_device(name: str, x: Tensor, device: torch.device) -> None:
    """Refuse a tensor that is not where the state is."""
    if x.device != device:
        raise ValueError(
            f"expected {name} on the layer's device, {device}, got {x.device}; move one with .to()"
        )
