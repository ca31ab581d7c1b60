"""What the layer remembers between steps, and the range of numbers that it can hold."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchgl._settings import Settings

Array = TypeVar("Array")


class State(NamedTuple, Generic[Array]):
    """The buffers, as tensors or as NumPy views of them: N nodes, P pairs and F features.

    With `num_streams`, each has a stream axis in front.
    """

    w: Array  # [P] edge weights
    z: Array  # [P] running squared distances; infinite until a pair is read together
    v: Array  # [N] ADMM's copy of the degrees
    lam: Array  # [N] multipliers of Sw = v
    alpha: Array  # []
    beta: Array  # []
    degrees: Array  # [N] Sw, kept to save a pass over w
    live: Array  # [N] whether a node takes part; the others have no edges, and v = λ = 0
    k: Array  # [N] a cautious count of a node's edges, which sizes its steps
    nearest: Array  # [N] a node's least positive distance, or 0
    edges: Array  # [] edges between nodes that differ, which avg_degree is held against
    miss: Array  # [] log(avg_degree / degree reached) at the last correction of θ
    trust: Array  # [] the share of the degree gain in use, which overshooting lowers
    steps: Array  # [] samples taken
    complete: Array  # [] samples in which every node was read
    partial: Array  # [P] the other samples in which both ends were read, up to MAX_COUNT
    reads: Array  # [N] readings behind mean and var
    mean: Array  # [N, F]
    var: Array  # [N, F]
    used: Array  # [N] readings that went into z, if anything is tuned
    active: Array  # [] positive weights, by which a sweep knows that it has them all
    last: Array  # [N] the latest reading, summed over the features
    repeats: Array  # [N] readings in a row that equalled the one before, or a neighbour's
    limits: Array  # [N, 5, F] robust's count, last reading, centre, spread, and what it let pass


PUBLIC = ("w", "z", "v", "lam", "alpha", "beta")
BUFFERS = tuple(name if name in PUBLIC else f"_{name}" for name in State._fields)
BY_FEATURE = ("_mean", "_var", "_limits")
MAX_COUNT = torch.iinfo(torch.int16).max


def allocate(
    cfg: Settings, device: torch.device | str | int | None, dtype: torch.dtype
) -> State[Tensor]:
    """Make the buffers, for `reset` to fill."""

    def empty(*shape: int, dtype: torch.dtype = dtype) -> Tensor:
        return torch.empty((*stream_axis(cfg), *shape), device=device, dtype=dtype)

    n, p = cfg.num_nodes, cfg.candidates or cfg.num_nodes * (cfg.num_nodes - 1) // 2
    return State(
        w=_on_huge_pages(empty(p)),
        z=_on_huge_pages(empty(p)),
        v=empty(n),
        lam=empty(n),
        alpha=empty(),
        beta=empty(),
        degrees=empty(n),
        live=empty(n, dtype=torch.bool),
        k=empty(n),
        nearest=empty(n),
        edges=empty(dtype=torch.int64),
        miss=empty(),
        trust=empty(),
        steps=empty(dtype=torch.int64),
        complete=empty(dtype=torch.int64),
        partial=empty(2 * p, dtype=torch.uint8),
        reads=empty(n, dtype=torch.int64),
        mean=empty(n, 1),
        var=empty(n, 1),
        used=empty(n, dtype=torch.int64),
        active=empty(dtype=torch.int64),
        last=empty(n),
        repeats=empty(n, dtype=torch.int64),
        limits=empty(n, 5, 1),
    )


def _on_huge_pages(empty: Tensor) -> Tensor:
    """NumPy asks Linux for huge pages, with which the columns of the triangle are quick to walk."""
    large = type(empty) is Tensor and empty.is_cpu and empty.numel() > 2**20
    return torch.from_numpy(np.empty_like(empty.numpy())) if large else empty


def stream_axis(cfg: Settings) -> tuple[int, ...]:
    """What comes before the nodes or pairs in the shape of a sample or a buffer."""
    return (cfg.num_streams,) if cfg.num_streams else ()


def streams(s: State[Tensor]) -> list[State[Tensor]]:
    """Views of each stream's state."""
    return [s] if s.w.dim() == 1 else [State._make(parts) for parts in zip(*s, strict=True)]


def view(buffers: Iterable[Any]) -> State[Tensor]:
    """The state in these buffers. `partial` is int16, kept as bytes since DDP cannot send int16."""
    s: State[Tensor] = State._make(buffers)
    return s._replace(partial=s.partial.view(torch.int16))


def template(cfg: Settings, buffers: Mapping[str, Any]) -> dict[str, Tensor]:
    """Meta tensors like those that these buffers should be, given their precision and their F."""
    like = dict(zip(BUFFERS, allocate(cfg, "meta", state_dtype(buffers["w"].dtype)), strict=True))
    features = buffers["_mean"].shape[-1:]
    return like | {key: like[key].new_empty(like[key].shape[:-1] + features) for key in BY_FEATURE}


def check(buffers: Mapping[str, Any], cfg: Settings) -> None:
    """Refuse a buffer that was replaced by one that does not fit. Kernels check no bounds."""
    for name, like in template(cfg, buffers).items():
        got, shape = buffers[name], like.shape
        if got.shape != shape or got.dtype != like.dtype or not got.is_contiguous():
            raise ValueError(
                f"expected the buffer {name} to be contiguous {like.dtype} of shape {list(shape)}, "
                f"got {got.dtype} of shape {list(got.shape)} and strides {list(got.stride())}"
            )


def reset(s: State[Tensor], cfg: Settings) -> None:
    """Put the buffers, in place, as they are before the first sample."""
    for buffer in s:
        buffer.zero_()
    s.z.fill_(math.inf)
    s.k.fill_(1)
    s.trust.fill_(1)
    s.alpha.fill_(cfg.alpha or 1)
    s.beta.fill_(cfg.beta or 1)


def state_dtype(dtype: torch.dtype) -> torch.dtype:
    """float32 or better: a forgetting factor of 2e-3 rounds away in 16 bits."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def least_distance(dtype: torch.dtype) -> float:
    """Smaller distances and variances count as 0, so that none decays into the denormals."""
    info = torch.finfo(dtype)
    return info.tiny / info.eps


def largest_distance(dtype: torch.dtype) -> float:
    """That of two readings at opposite limits. A cost takes no distance beyond it."""
    return 4 * largest_reading(dtype, 1) ** 2


def largest_reading(dtype: torch.dtype, num_features: int) -> float:
    """The largest magnitude whose squared distances leave the solver room to add them up."""
    info = torch.finfo(dtype)
    return math.sqrt(info.max * info.eps / num_features)
