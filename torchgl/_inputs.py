"""Checks on samples and distances, all made before any state changes."""

import math

import numpy as np
import torch
from torch import Tensor


def as_real(x: Tensor | np.ndarray) -> Tensor:
    """Return a tensor or a NumPy array of real numbers as a tensor."""
    if isinstance(x, np.ndarray):
        x = torch.from_numpy(x.copy())  # torch takes no read-only or reversed arrays
    if not isinstance(x, Tensor):
        raise TypeError(f"expected a tensor or a NumPy array, got {type(x).__name__}")
    if x.is_complex():
        raise TypeError(f"expected real numbers, got {x.dtype}; see torch.view_as_real")
    return x


def as_distances(z: Tensor | np.ndarray) -> tuple[Tensor, int]:
    """Return a vector of distances over all pairs as floats, and the number of nodes."""
    z = as_real(z)
    n = (1 + math.isqrt(1 + 8 * z.numel())) // 2
    if z.dim() != 1 or n < 2 or len(z) != n * (n - 1) // 2:
        raise ValueError(
            "expected a vector of N (N - 1) / 2 distances for N >= 2 nodes, as torch.pdist gives, "
            f"got shape {list(z.shape)}"
        )
    if not z.detach().min() >= 0:
        p = int((~(z >= 0)).nonzero()[0])
        raise ValueError(
            "expected distances of 0 or more, or infinity for a pair with no edge, "
            f"got {float(z.detach()[p]):g} at index {p}"
        )
    return z if z.is_floating_point() else z.to(torch.get_default_dtype()), n


def as_samples(x: Tensor | np.ndarray, num_nodes: int, device: torch.device, block: bool) -> Tensor:
    """Return one sample, or a block of them, as a detached [T, N, F] tensor."""
    x = as_real(x)
    shape = x.shape[1:] if block else x.shape
    if len(shape) not in (1, 2) or shape[0] != num_nodes or 0 in shape:
        lead = "T, " if block else ""
        hint = "; update() takes several steps" if not block and num_nodes in shape[1:] else ""
        raise ValueError(
            f"expected shape [{lead}{num_nodes}] or [{lead}{num_nodes}, F] with F >= 1, "
            f"got {list(x.shape)}{hint}"
        )
    if x.device != device:
        raise ValueError(
            f"expected input on the layer's device, {device}, got {x.device}; move one with .to()"
        )
    if x.requires_grad:
        x = x.detach()
    return x.reshape(len(x) if block else 1, num_nodes, shape[1] if shape[1:] else 1)


def out_of_range(xs: Tensor, dtype: torch.dtype, limit: float, steps_taken: int) -> ValueError:
    """The error for the first reading that is infinite, or whose square would overflow."""
    t, node, feature = (xs.to(dtype).abs() > limit).nonzero()[0].tolist()
    return ValueError(
        f"expected readings within ±{limit:.1e} for a {dtype} layer, or NaN for a missing one, "
        f"got {float(xs[t, node, feature]):g} at node {node} in step {t} of this call "
        f"(step {steps_taken + t} of the stream, counting from 0)"
    )
