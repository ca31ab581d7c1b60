"""The checkpoint format: a header beside the buffers, and what a layer agrees to load.

1. The header is float64: the version, the method's index, and the options of `Layout.identity`.
2. Adds the buffers that `_added_in_2` makes.
3. The header is int64, as MPS has no float64. After the version it holds the bits of those floats.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchgl._model.layout import Buffer, Layout, typed

FORMAT_VERSION = 3
HEADER = "_extra_state"  # torch's key for the result of get_extra_state
METHODS = ("OPADMM", "OnlinePG", "OnlineDPG", "PredictiveGraph")  # a header has an index

Saved = Mapping[str, Tensor]


def header(layout: Layout) -> Tensor:
    """A tensor, since that survives `weights_only` and `dict(state_dict)`."""
    values = [METHODS.index(layout.method), *(value or 0 for value in layout.identity.values())]
    return _packed(FORMAT_VERSION, torch.tensor(values, dtype=torch.float64, device="cpu"))


def upgraded(saved: Saved, layout: Layout) -> dict[str, Tensor]:
    """A checkpoint of an earlier format in the current one. Anything else stays as it is."""
    saved = dict(saved)
    version = _version(saved) if HEADER in saved else None
    needed = {"w", "v", "_live", "_steps", "_reads", "_mean"}
    if version == 1 and saved.keys() >= needed and saved["_mean"].dim() > 1:
        saved |= _added_in_2(saved)
    if version in (1, 2) and len(values := saved[HEADER].flatten()[1:].cpu().double()) == 7:
        own = header(layout)[1:].view(torch.float64)
        if not saved[HEADER].is_floating_point() and len(own) == 7:  # copied into today's header
            values = torch.where(values == own.trunc(), own, values)
        saved[HEADER] = _packed(FORMAT_VERSION, values)
    return saved


def objections(saved: Saved, layout: Layout, dtype: torch.dtype) -> list[str]:
    """Say why a layer of this layout and precision cannot load `saved` whole; empty if it can."""
    if HEADER not in saved:
        return [f"expected the whole state, got one without {HEADER}"]
    if (version := _version(saved)) > FORMAT_VERSION:
        return [f"expected format version {FORMAT_VERSION}, got {version}; upgrade the package"]
    if reasons := _other_options(saved, layout):
        return reasons
    if missing := [buffer.key for buffer in layout.buffers if buffer.key not in saved]:
        return [f"expected the whole state, got one without {', '.join(missing)}"]
    if reason := layout.other_candidates(saved):
        return [reason]
    return [
        f"expected {key} of shape {list(like.shape)}, got {list(saved[key].shape)}"
        for key, like in layout.expected(saved).items()
        if saved[key].shape != like.shape
    ] or [reason for buffer in layout.buffers if (reason := _unsound(buffer, saved, dtype))]


def _packed(version: int, values: Tensor) -> Tensor:
    return torch.cat([torch.tensor([version], device="cpu"), values.view(torch.int64)])


def _version(saved: Saved) -> int:
    return int(saved[HEADER].flatten()[:1].nan_to_num().sum())


def _added_in_2(old: Saved) -> dict[str, Tensor]:
    """The nodes of format 1 count as read throughout, and as not stuck."""
    mean = old["_mean"]
    return {
        "_used": old["_live"] * old["_steps"][..., None],
        "_active": (old["w"] > 0).sum(-1),
        "_last": torch.zeros_like(old["v"]),
        "_repeats": torch.zeros_like(old["_reads"]),
        "_limits": mean.new_zeros(*mean.shape[:-1], 5, mean.shape[-1]),
    }


def _other_options(saved: Saved, layout: Layout) -> list[str]:
    found = saved[HEADER].cpu()
    values = found[1:].clone().view(torch.float64).tolist() if _is_header(found) else [-1]
    if values[0] in range(len(METHODS)) and (method := METHODS[int(values[0])]) != layout.method:
        return [f"expected a checkpoint of the solver {layout.method}, got the solver {method}"]
    if values[0] not in range(len(METHODS)) or len(values) != 1 + len(layout.identity):
        return [f"expected the header of a torchgl layer, got {found.tolist()}"]

    def show(name: str, value: Any, like: object) -> str:
        if name == "candidates":
            return ["all pairs", "a list of candidates", 'candidates="auto"'][int(value)]
        if isinstance(like, bool):
            return f"{name}={bool(value)}"
        return f"{name}={value:.12g}" if value or isinstance(like, int) else f"{name}=None"

    ours = layout.identity | {
        "num_streams": float(layout.sizes.get("B", 0)),
        "candidates": (layout.candidates is not None) + layout.renews,
    }
    streams = sum(saved["_steps"].shape) if "_steps" in saved else ours["num_streams"]
    theirs = [*values[1:], streams, ("_ends" in saved) + ("_sketch" in saved)]
    return [
        f"expected a checkpoint of a layer with {show(name, own or 0, own)}, "
        f"got {show(name, other, own)}"
        for (name, own), other in zip(ours.items(), theirs, strict=True)
        if (own or 0) != other
    ]


def _is_header(found: Tensor) -> bool:
    return found.dtype == torch.int64 and found.dim() == 1 and len(found) > 1


def _unsound(buffer: Buffer, saved: Saved, dtype: torch.dtype) -> str | None:
    """A NaN or a negative weight would spoil every later graph."""
    if saved[buffer.key].is_meta or buffer.dtype == torch.bool or not saved[buffer.key].numel():
        return None
    values = typed(buffer, {buffer.key: saved[buffer.key].detach().contiguous()})
    for value in torch.stack(values.aminmax()).to(buffer.dtype or dtype).tolist():
        if not (buffer.least <= value <= buffer.most and (buffer.infinite or math.isfinite(value))):
            return f"expected sound values in {buffer.key}, got {value:g}; the state is damaged"
    return None
