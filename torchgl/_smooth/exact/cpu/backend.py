"""The kernels of `newton`, on tensors, with the signatures of `exact.newton`."""

import numpy as np
import torch
from torch import Tensor

from torchgl._core.pairs import Pairs
from torchgl._smooth.cpu.working_set import TRIANGLE
from torchgl._smooth.exact.cpu import newton

TOLERANCE = {torch.float32: 1e-6, torch.float64: 1e-12}  # where none is given


def nearest_pairs(z: Tensor, pairs: Pairs) -> Tensor:
    positions, _ = newton.nearest_pairs(z.numpy(), _ends(pairs), pairs.num_nodes, 0.0)
    return torch.from_numpy(positions)


def minimise(z: Tensor, pairs: Pairs, max_steps: int, guess: Tensor | None) -> tuple[Tensor, bool]:
    mu = None if guess is None else guess.numpy()
    w, converged = newton.minimise(z.numpy(), _ends(pairs), pairs.num_nodes, max_steps, mu)
    return torch.from_numpy(w), converged


def solve_hessian(
    edge_index: Tensor, gain: Tensor, curvature: Tensor, b: Tensor, tolerance: float | None
) -> Tensor:
    if not b.isfinite().all():  # a gradient scaler has to see its overflow
        return torch.full_like(b, torch.nan)
    row, col = edge_index.numpy()
    gains = gain.numpy()
    once = np.flatnonzero((gains > 0) & (row < col))
    edges = row[once].astype(np.uint32), col[once].astype(np.uint32), gains[once].astype(float)
    mu = curvature.double().rsqrt().numpy()
    goal = tolerance or TOLERANCE[b.dtype]
    return torch.from_numpy(newton.solve_hessian(*edges, mu, b.double().numpy(), goal)).to(b.dtype)


def _ends(pairs: Pairs) -> np.ndarray:
    return TRIANGLE if pairs.listed is None else pairs.listed.contiguous().numpy()
