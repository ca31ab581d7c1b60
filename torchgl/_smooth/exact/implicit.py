"""The gradient of a graph's weights in its distances, by implicit differentiation.

On the edges A, at a minimiser with the degrees d, the gradient g of a loss in w gives

    ∂L/∂z = (S_Aᵀy - g) / β,  where (S_A S_Aᵀ + diag(2βd²/α)) y = S_A g,

and elsewhere ∂L/∂z = 0. It takes the graph, α and β, and nothing of how they were found.

On the CPU, conjugate gradients run to 1e-6 in float32 and 1e-12 in float64. Elsewhere a layer's
step runs 40 of them, since a test of convergence would read from the device.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchgl._core.precision import full_precision
from torchgl._smooth.exact.backends import exact_solver

EXACT = 1e-12

# On an edge far longer than √(αβ), the β term of the Hessian is lost in rounding beside the α term,
# and with it the gradient. An exact solve raises β there to this share of the α term.
MIN_STIFFNESS = 1e-8


def weights(
    z: Tensor, edge_index: Tensor, w: Tensor, alpha: Tensor, beta: Tensor, exact: bool = False
) -> Tensor:
    """`w`, as a function of `z`. Both are given by directed edge, and α and β by node.

    Unless `exact`, the backward pass reads nothing from a device, and so cannot test convergence.
    """
    return _Weights.apply(z, exact, edge_index, w, alpha, beta)  # type: ignore[no-untyped-call, no-any-return]


class _Weights(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor, exact: bool, *graph: Tensor) -> Tensor:
        ctx.save_for_backward(*graph)
        ctx.tolerance = EXACT if exact else None
        _, w, _, _ = graph
        return w.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.compiler.is_compiling():
            grad_z = _pull_back_op(grad, *ctx.saved_tensors)
        else:
            grad_z = _pull_back(ctx.tolerance, grad, *ctx.saved_tensors)
        return grad_z, None, None, None, None, None


def _pull_back(
    tolerance: float | None,
    grad: Tensor,
    edge_index: Tensor,
    w: Tensor,
    alpha: Tensor,
    beta: Tensor,
) -> Tensor:
    """∂L/∂z, shared between the two directions of each pair."""
    row, col = edge_index
    active = w > 0
    g = torch.where(active, grad, 0)
    zeros = torch.zeros_like(alpha)
    degrees = zeros.index_add(0, row, w) * (beta.sqrt() / alpha.sqrt())
    curvature = torch.where(degrees > 0, 2 * degrees**2, 1).clamp(min=torch.finfo(w.dtype).tiny)
    gain = w.sign()
    pulls = g
    if tolerance is not None:  # otherwise the gain is 1 on every edge
        gain = gain / (MIN_STIFFNESS * (1 / curvature[row] + 1 / curvature[col])).clamp(min=1)
        pulls = gain * g
    b = zeros.index_add(0, row, pulls).index_add_(0, col, pulls)
    with full_precision(w):  # a backward pass runs under whatever autocast surrounds it
        y = exact_solver(w).solve_hessian(edge_index, gain, curvature, b, tolerance)
    y = torch.lerp(y.index_select(0, row), y.index_select(0, col), 0.5)
    change = y - g if tolerance is None else gain * (y - g)
    return torch.where(active, change / beta.index_select(0, row), 0)


@torch.library.custom_op("torchgl::pull_back", mutates_args=())
def _pull_back_op(
    grad: Tensor, edge_index: Tensor, w: Tensor, alpha: Tensor, beta: Tensor
) -> Tensor:
    return _pull_back(None, grad, edge_index, w, alpha, beta)


_pull_back_op.register_fake(lambda grad, *graph: grad.new_empty(grad.shape))
