"""The gradient of a graph's weights in its distances, by implicit differentiation.

On the edges A, at a minimiser with the degrees d, the gradient g of a loss in w gives

    ∂L/∂z = (S_Aᵀy - g) / β,  where (S_A S_Aᵀ + diag(2βd²/α)) y = S_A g,

and elsewhere ∂L/∂z = 0. It takes the graph, α and β, and nothing of how they were found.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchgl._backends.cpu import newton

ITERATIONS = 64  # off the CPU, where a test of convergence would have to read from the device
TOLERANCE = {torch.float32: 1e-6, torch.float64: 1e-12}


def weights(z: Tensor, edge_index: Tensor, w: Tensor, alpha: Tensor, beta: Tensor) -> Tensor:
    """`w`, as a function of `z`. Both are given by directed edge, and α and β by node."""
    return _Weights.apply(z, edge_index, w, alpha, beta)  # type: ignore[no-untyped-call, no-any-return]


class _Weights(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor, *graph: Tensor) -> Tensor:
        ctx.save_for_backward(*graph)
        return graph[1].clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None, None]:
        pull = _pull_back_op if torch.compiler.is_compiling() else _pull_back
        return pull(grad, *ctx.saved_tensors), None, None, None, None


def _pull_back(grad: Tensor, edge_index: Tensor, w: Tensor, alpha: Tensor, beta: Tensor) -> Tensor:
    """∂L/∂z, shared between the two directions of each pair."""
    (row, col), active = edge_index, w > 0
    g, zeros = torch.where(active, grad, 0), torch.zeros_like(alpha)
    degrees = zeros.index_add(0, row, w) * (beta.sqrt() / alpha.sqrt())
    curvature = torch.where(degrees > 0, 2 * degrees**2, 1).clamp(min=torch.finfo(w.dtype).tiny)
    solve = _solve_in_kernels if w.is_cpu else _solve_in_tensors
    y = solve(edge_index, active, curvature, zeros.index_add(0, row, g).index_add_(0, col, g))
    y = (y.index_select(0, row) + y.index_select(0, col)) / 2
    return torch.where(active, (y - g) / beta.index_select(0, row), 0)


_pull_back_op = torch.library.custom_op("torchgl::pull_back", _pull_back, mutates_args=())
_pull_back_op.register_fake(lambda grad, *graph: grad.new_empty(grad.shape))


def _solve_in_kernels(edge_index: Tensor, active: Tensor, curvature: Tensor, b: Tensor) -> Tensor:
    if not b.isfinite().all():  # a gradient scaler has to see its overflow
        return torch.full_like(b, torch.nan)
    row, col = edge_index.numpy()
    once = np.flatnonzero(active.numpy() & (row < col))
    ends = row[once].astype(np.uint32), col[once].astype(np.uint32)
    mu = curvature.double().rsqrt().numpy()
    y = newton.solve_hessian(*ends, np.ones(len(once)), mu, b.double().numpy(), TOLERANCE[b.dtype])
    return torch.from_numpy(y).to(b.dtype)


def _solve_in_tensors(edge_index: Tensor, active: Tensor, curvature: Tensor, b: Tensor) -> Tensor:
    """Conjugate gradients, preconditioned by the diagonal."""
    (row, col), gain, tiny = edge_index, active.to(b.dtype), torch.finfo(b.dtype).tiny
    diagonal, scale = curvature.index_add(0, row, gain), b.abs().max().clamp(min=tiny)
    y, r = torch.zeros_like(b), b / scale
    direction = r / diagonal
    energy = (r * direction).sum()
    for _ in range(ITERATIONS):
        image = (diagonal * direction).index_add_(0, row, gain * direction[col])
        length = energy / (direction * image).sum().clamp(min=tiny)
        y, r = y + length * direction, r - length * image
        energy, before = (r * r / diagonal).sum(), energy.clamp(min=tiny)
        direction = r / diagonal + energy / before * direction
    return y * scale
