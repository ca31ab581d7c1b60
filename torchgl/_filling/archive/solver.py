"""Conjugate gradients, and the tridiagonal systems that precondition them."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

Linear = Callable[[Tensor], Tensor]

MAX_ITERATIONS = 40
TOLERANCE = 1e-5  # of the first residual's squared size


def conjugate_gradients(matrix: Linear, preconditioner: Linear, b: Tensor) -> Tensor:
    """An approximate solution of `matrix(x) = b`, for a positive definite matrix."""
    x = torch.zeros_like(b)
    residual = b
    direction = preconditioner(residual)
    size = (residual * direction).sum()
    enough = TOLERANCE * size
    for _ in range(MAX_ITERATIONS):
        if not size > enough:
            break
        image = matrix(direction)
        step = (size / (direction * image).sum()).nan_to_num_(0, 0, 0)
        x.addcmul_(direction, step)
        residual = residual.addcmul(image, -step)
        preconditioned = preconditioner(residual)
        old_size = size
        size = (residual * preconditioned).sum()
        direction = preconditioned.addcmul_(direction, size / old_size)
    return x


def tridiagonal_solver(diagonal: Tensor, upper: Tensor) -> Linear:
    """For a symmetric matrix with a dominant diagonal. `upper` is above that, and ends with a 0.

    This is cyclic reduction. Eliminating the odd unknowns leaves a tridiagonal system in the even
    ones, so a run of L coupled unknowns takes log L levels, each of which is parallel.
    """
    if not upper.any():
        return lambda b: b / diagonal
    n = len(diagonal)
    even, odd = pad(diagonal, (0, n % 2), value=1).view(-1, 2).unbind(1)
    to_left, to_right = pad(upper, (0, n % 2)).view(-1, 2).unbind(1)  # of each odd unknown
    left = to_left / odd
    right = to_right / odd
    reduced = even - left * to_left - (right * to_right).roll(1)
    solve_even = tridiagonal_solver(reduced, -left * to_right)

    def solve(b: Tensor) -> Tensor:
        b_even, b_odd = pad(b, (0, n % 2)).view(-1, 2).unbind(1)
        x_even = solve_even(b_even - left * b_odd - (right * b_odd).roll(1))
        x_odd = b_odd / odd - left * x_even - right * x_even.roll(-1)
        return torch.stack([x_even, x_odd], 1).view(-1)[:n]

    return solve
