"""What was pickled, exported or saved with checkpoint formats 1 and 2."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchgl._core.dispatch import compiling
from torchgl._core.state import checkpoint
from torchgl._smooth.options import SmoothOptions

# Both in their old order. An absent number was 0, and format 1 had no settings after the method.
_SETTINGS = """num_nodes avg_degree alpha beta forgetting debias standardize rho tau1 tau2
    iterations tunes degree_gain method num_streams robust candidates renews""".split()  # noqa: SIM905
_BUFFERS = """w z v lam alpha beta _degrees _live _k _nearest _edges _miss _trust _steps _complete
    _partial _reads _mean _var _used _active _last _repeats _limits""".split()  # noqa: SIM905
_SCALARS = {"alpha", "beta", "_edges", "_miss", "_trust", "_steps", "_complete", "_active"}
_DROPPED = {"_cfg", "_given", "_fused", "_pairs", "_addresses", "_traced", "_fuse", "_pool_ranks"}


class Settings:
    """The options in an old pickle."""

    def __new__(cls, *values: Any) -> Any:
        return dict(zip(_SETTINGS, values, strict=False))


def upgraded(saved: dict[str, Tensor]) -> dict[str, Tensor]:
    """With the buffers that format 1 lacks. Its nodes count as always read, and never stuck."""
    needed = {"w", "v", "_live", "_steps", "_reads", "_mean"}
    if checkpoint.version(saved) != 1:
        return saved
    is_whole = saved.keys() >= needed and saved["_mean"].dim() >= 2
    if not is_whole:
        return saved
    mean = saved["_mean"]
    return saved | {
        "_used": saved["_live"] * saved["_steps"][..., None],
        "_active": (saved["w"] > 0).sum(-1),
        "_last": torch.zeros_like(saved["v"]),
        "_repeats": torch.zeros_like(saved["_reads"]),
        "_limits": mean.new_zeros(*mean.shape[:-1], 5, mean.shape[-1]),
    }


def pickle_state(old: dict[str, Any]) -> dict[str, Any]:
    """What `Tracker.__getstate__` gives, from the attributes of an old layer."""
    cfg = old["_cfg"]
    attributes = {key: old[key] for key in old.keys() - _DROPPED}
    arguments = _arguments(cfg) | {
        "candidates": "auto" if cfg.get("renews") else old.get("_given"),
        "pool_ranks": old.get("_pool_ranks", False),
        "sparse": attributes.pop("_sparse"),
        "check_input": attributes.pop("_check_input"),
    }
    names = ("method", "num_nodes", "standardize", "debias", "alpha", "beta", "rho")
    header = [2 if "_used" in old["_buffers"] else 1, *(cfg[name] for name in names)]
    state = {key: t for key, t in old["_buffers"].items() if key in (*_BUFFERS, "_ends", "_sketch")}
    return attributes | {
        "_arguments": arguments,
        "_buffers": {key: t for key, t in old["_buffers"].items() if key not in state},
        "_checkpoint": state | {checkpoint.HEADER: torch.tensor(header, dtype=torch.float64)},
    }


def _arguments(cfg: dict[str, Any]) -> dict[str, Any]:
    numbers = ("avg_degree", "alpha", "beta", "rho", "tau1", "tau2")
    arguments = {name: cfg[name] or None for name in numbers}
    for name in ("debias", "standardize", "robust"):
        arguments[name] = bool(cfg.get(name))
    for name in ("num_nodes", "iterations", "num_streams"):
        arguments[name] = int(cfg.get(name, 0)) or None
    return arguments | {"forgetting": cfg["forgetting"], "max_pairs": float("inf")}


@torch.library.custom_op(
    "torchgl::update",
    mutates_args=["buffers"],
    schema="(Tensor(a0!)[] buffers, float[] options, Tensor? ends, Tensor xs, float limit,"
    " Tensor? cost) -> ()",
    **compiling.READS_FROM_DEVICE,
)
def _update(
    buffers: Sequence[Tensor],
    options: Sequence[float],
    ends: Tensor | None,
    xs: Tensor,
    limit: float,
    cost: Tensor | None,
) -> None:
    resolved = SmoothOptions(**_arguments(dict(zip(_SETTINGS, options, strict=True)))).validated()
    named = {
        key: t[0] if key in _SCALARS and not resolved.num_streams else t
        for key, t in zip(_BUFFERS, buffers, strict=True)
    }
    named["_partial"] = named["_partial"].view(torch.uint8)
    if ends is not None:
        named["_ends"] = ends
    compiling.advance(resolved, named, xs, cost)
