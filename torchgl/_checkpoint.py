"""The checkpoint format: a header beside the buffers, and what a layer agrees to load."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchgl._candidates import is_tidy
from torchgl._renewal import WIDTH
from torchgl._settings import METHODS, Settings
from torchgl._state import BUFFERS, template

FORMAT_VERSION = 2
HEADER = "_extra_state"  # torch's key for the result of get_extra_state


def _identity(cfg: Settings) -> dict[str, float]:
    """The options that give the buffers their meaning. The others may change on resuming."""
    return {
        "method": cfg.method,
        "num_nodes": cfg.num_nodes,
        "standardize": cfg.standardize,
        "debias": cfg.debias,
        "alpha": cfg.alpha,
        "beta": cfg.beta,
        "rho": cfg.rho,
    }


def header(cfg: Settings) -> Tensor:
    """The version, then the options. A tensor survives `weights_only` and `dict(state_dict)`."""
    values = [FORMAT_VERSION, *_identity(cfg).values()]
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def upgraded(saved: dict[str, Tensor]) -> dict[str, Tensor]:
    """A whole checkpoint of an earlier format in the current one. Anything else stays as it is."""
    whole = saved.keys() >= {HEADER, *BUFFERS[: BUFFERS.index("_used")]}
    if whole and _version(saved) == 1 and saved["_mean"].dim() > 1:
        return saved | added_in_2(saved)
    return saved


def added_in_2(old: Mapping[str, Any]) -> dict[str, Tensor]:
    """The buffers that format 1 lacks. Its nodes count as read throughout, and as not stuck."""
    mean = old["_mean"]
    return {
        "_used": old["_live"] * old["_steps"][..., None],
        "_active": (old["w"] > 0).sum(-1),
        "_last": torch.zeros_like(old["v"]),
        "_repeats": torch.zeros_like(old["_reads"]),
        "_limits": mean.new_zeros(*mean.shape[:-1], 5, mean.shape[-1]),
    }


def _version(saved: Mapping[str, Tensor]) -> int:
    return int(saved[HEADER].flatten()[:1].sum())


def objections(saved: Mapping[str, Tensor], cfg: Settings, given: Tensor | None) -> list[str]:
    """Say why a layer with these settings cannot load `saved` whole; empty if it can."""
    if HEADER in saved and (version := _version(saved)) > FORMAT_VERSION:
        return [f"expected format version {FORMAT_VERSION}, got {version}; upgrade the package"]
    if missing := [name for name in (HEADER, *BUFFERS) if name not in saved]:
        return [f"expected the whole state, got one without {', '.join(missing)}"]
    if saved[HEADER].shape != header(cfg).shape or not 0 <= saved[HEADER][1] < len(METHODS):
        return [f"expected the header of a torchgl layer, got {saved[HEADER].tolist()}"]

    def show(name: str, value: float) -> str:
        if name == "method":
            return f"the solver {METHODS[int(value)]}"
        if name == "candidates":
            return ["all pairs", "a list of candidates", 'candidates="auto"'][int(value)]
        if name in ("standardize", "debias"):
            return f"{name}={bool(value)}"
        return f"{name}={value:.12g}" if value else f"{name}=None"

    options = zip(
        [
            *_identity(cfg).items(),
            ("num_streams", cfg.num_streams),
            ("candidates", bool(cfg.candidates) + cfg.renews),
        ],
        [
            *saved[HEADER][1:].tolist(),
            sum(saved["alpha"].shape),
            ("_ends" in saved) + ("_sketch" in saved),
        ],
        strict=True,
    )
    if reasons := [
        f"expected a checkpoint of a layer with {show(name, ours)}, got {show(name, theirs)}"
        for (name, ours), theirs in options
        if ours != theirs
    ]:
        return reasons
    if given is not None and (reason := list_objection(saved.get("_ends", given[:0]), given, cfg)):
        return [reason]
    shapes = {name: like.shape for name, like in template(cfg, saved).items()}
    shapes |= {"_sketch": torch.Size([cfg.num_nodes + 1, WIDTH])} if cfg.renews else {}
    return [
        f"expected {name} of shape {list(shape)}, got {list(saved[name].shape)}"
        for name, shape in shapes.items()
        if saved[name].shape != shape
    ]


def list_objection(ends: Tensor, given: Tensor, cfg: Settings) -> str | None:
    """Say why `ends` cannot be the pairs of a layer that started from the `given` ones."""
    if ends.shape != given.shape or ends.dtype != given.dtype or not ends.is_contiguous():
        return f"expected int64 candidates of shape {list(given.shape)}, got {list(ends.shape)}"
    if cfg.renews and not is_tidy(ends, cfg.num_nodes):
        return "expected candidates that are sorted and in range, got damaged ones"
    if not cfg.renews and not torch.equal(ends.cpu(), given):
        return "expected the layer's own candidates, got other pairs"
    return None
