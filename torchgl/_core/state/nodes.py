"""Renumbering the nodes: where each node and pair of a new layer was in the old one."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgl._core.candidates import keys, tidy
from torchgl._core.checks import inputs
from torchgl._core.pairs import Pairs
from torchgl._core.state.layout import Buffers, Layout, typed


def as_index(index: Any, num_nodes: int) -> Tensor:
    """The argument of `with_nodes`, as int64 on the CPU."""
    if isinstance(index, list | tuple | range):
        index = np.asarray(index)
    nodes = inputs.as_real(index).cpu()
    is_mask = nodes.dtype == torch.bool
    if nodes.dim() != 1 or len(nodes) < 2 or nodes.is_floating_point() or is_mask:
        hint = "; for a mask, pass mask.nonzero()[:, 0]" if is_mask else ""
        raise ValueError(
            "expected index to hold the numbers of at least 2 nodes, "
            f"got {nodes.dtype} of shape {list(nodes.shape)}{hint}"
        )
    nodes = nodes.long()
    outside = nodes[(nodes < -1) | (nodes >= num_nodes)]
    if len(outside):
        raise ValueError(
            f"expected index among the nodes 0 to {num_nodes - 1}, or -1 for a new one, "
            f"got {int(outside[0])}"
        )
    twice = (nodes[nodes >= 0].bincount() > 1).nonzero()
    if len(twice):
        raise ValueError(f"expected each node at most once in index, got {int(twice[0])} again")
    return nodes


def renumbered(pairs: Tensor, index: Tensor, num_nodes: int, directed: bool = False) -> Tensor:
    """The pairs whose two ends stay, as a tidy list in the new numbers."""
    new = torch.full([num_nodes + 1], -1, device="cpu")
    new[index] = torch.arange(len(index), device="cpu")
    pairs = new[pairs.cpu()]
    return tidy(pairs[:, (pairs >= 0).all(0)], len(index), directed)


def origins(old_ends: Tensor, listed: Tensor | None, n: int, directed: bool = False) -> Tensor:
    """The position of each of these pairs among the old ones, or -1. An end of -1 is a new node."""
    first, second = old_ends
    if listed is None:
        at = first * n + second if directed else Pairs(n, None, first.device).locate(first, second)
        return torch.where((old_ends < 0).any(0), -1, at)
    old_keys = keys(listed[0].cpu(), listed[1].cpu(), n, directed)
    wanted = keys(first, second, n, directed)
    if not len(old_keys):
        return torch.full_like(first, -1)
    at = torch.searchsorted(old_keys, wanted).clamp(max=len(old_keys) - 1)
    return torch.where((old_keys[at] == wanted) & (first >= 0) & (second >= 0), at, -1)


def taken(values: Tensor, axis: int, origin: Tensor, fill: float) -> Tensor:
    """`values` at the positions `origin` of an axis, and `fill` where that is -1."""
    origin = origin.to(values.device)
    result = values.index_select(axis, origin.clamp(min=0))
    return result.index_fill_(axis, (origin < 0).nonzero()[:, 0], fill)


def carry_over(
    layout: Layout, old: Buffers, new: Buffers, origin: dict[str, Tensor], skipped: str = ""
) -> None:
    """Copy the buffers, from the positions `origin` along the axes that have one.

    The candidates stay as they are, and so does a buffer with any of the `skipped` axes.
    """
    for buffer in layout.buffers:
        axes = layout.axes(buffer)
        if buffer.key == "_ends" or set(axes) & set(skipped):
            continue
        values = typed(buffer, old)
        for axis, letter in enumerate(axes):
            if letter in origin:
                values = taken(values, axis, origin[letter], buffer.initial)
        typed(buffer, new).copy_(values)
