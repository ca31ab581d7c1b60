"""Checks on the samples, all made before any state changes."""

import numpy as np
import torch
from torch import Tensor


def as_samples(x: Tensor | np.ndarray, num_nodes: int, device: torch.device, block: bool) -> Tensor:
    """Return one sample, or a block of them, as a detached [T, N, F] tensor."""
    if isinstance(x, np.ndarray):
        x = torch.from_numpy(x.copy())  # torch takes no read-only or reversed arrays
    if not isinstance(x, Tensor):
        raise TypeError(f"expected a tensor or a NumPy array, got {type(x).__name__}")
    if x.is_complex():
        raise TypeError(f"expected real readings, got {x.dtype}; see torch.view_as_real")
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
