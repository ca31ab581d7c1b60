"""Ways to run a module that would go wrong with no word, or with an obscure one."""

import sys
import traceback

import torch
from torch import Tensor

from torchgl._core.dispatch.compiling import outside_trace


def refuse_transforms(given: object) -> None:
    """Refuse to solve for `given` under a tool that cannot see into the solver."""
    if torch.compiler.is_compiling():
        return
    if torch._C._is_tracing():
        raise RuntimeError(
            "expected no torch.jit.trace, which would freeze the first graph; use torch.compile or "
            "torch.export, or trace the rest of the model and pass the graph to it"
        )
    if torch._C._are_functorch_transforms_active() and _is_transformed(given):
        raise RuntimeError(
            "expected no torch.func transform, such as vmap or grad, around the solver; use "
            "backward() or torch.autograd.grad for gradients, and num_streams or a loop for a batch"
        )


def refuse_replay(xs: Tensor) -> None:
    """Refuse a step that would not be taken exactly once for each call of the model."""
    refuse_onnx("a layer that learns", "export the network alone, with layer.graph() as its input")
    if torch.compiler.is_compiling():
        return
    refuse_transforms(xs)
    in_backward_pass = torch._C._current_graph_task_id() >= 0
    if in_backward_pass and (torch.is_grad_enabled() or _in_checkpoint()):
        raise RuntimeError(
            "expected the graph layer outside activation checkpointing, whose backward pass would "
            "take the step a second time and give wrong gradients; call the layer first, and pass "
            "edge_index and edge_weight to the checkpointed function"
        )


def refuse_onnx(what: str, instead: str) -> None:
    """Refuse a module whose state has to change between two calls."""
    if torch.compiler.is_compiling() and _exports_to_onnx():
        raise RuntimeError(
            f"cannot export {what} to ONNX, which keeps no state between calls; {instead}"
        )


@outside_trace
def _exports_to_onnx() -> bool:
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def _is_transformed(given: object) -> bool:
    """`grad` wraps the result of any operation, and `vmap` only what it maps over."""
    probe = given if isinstance(given, Tensor) else torch.empty(0)
    return torch._C._functorch.is_functorch_wrapped_tensor(probe.detach())


def _in_checkpoint() -> bool:
    """Tell a checkpoint's recomputation from a backward hook, which may feed a layer."""
    modules = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    return "torch.utils.checkpoint" in modules
