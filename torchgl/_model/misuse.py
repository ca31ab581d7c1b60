"""Ways to run a module that would go wrong with no word."""

import traceback

import torch


def refuse_jit_trace() -> None:
    """`torch.jit.trace` cannot see the solver, and would keep its first result for ever."""
    if torch.jit.is_tracing():  # type: ignore[attr-defined, no-untyped-call]
        raise RuntimeError(
            "expected no torch.jit.trace, which would freeze the first graph; use torch.compile or "
            "torch.export, or trace the rest of the model and pass the graph to it"
        )


def refuse_replay() -> None:
    """Refuse a step that would not be taken exactly once for each call of the model."""
    if torch.compiler.is_compiling():
        return
    if torch._C._is_tracing():
        refuse_jit_trace()
    if torch._C._current_graph_task_id() >= 0 and (torch.is_grad_enabled() or _in_checkpoint()):
        raise RuntimeError(
            "expected the graph layer outside activation checkpointing, whose backward pass would "
            "take the step a second time and give wrong gradients; call the layer first, and pass "
            "edge_index and edge_weight to the checkpointed function"
        )


def _in_checkpoint() -> bool:
    """A backward hook may feed a layer, and is told from a recomputation by this."""
    modules = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    return "torch.utils.checkpoint" in modules
