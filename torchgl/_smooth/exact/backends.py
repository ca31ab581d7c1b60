"""The choice between the solver in tensor code and that in kernels."""

from typing import Protocol, cast

from torch import Tensor

from torchgl import _kernels
from torchgl._core.dispatch.devices import kernels_allowed
from torchgl._core.pairs import Pairs
from torchgl._smooth.exact import newton


class ExactSolver(Protocol):
    """The functions of `newton`, which `cpu.backend` has too."""

    def nearest_pairs(self, z: Tensor, pairs: Pairs) -> Tensor: ...
    def minimise(
        self, z: Tensor, pairs: Pairs, max_steps: int, guess: Tensor | None
    ) -> tuple[Tensor, bool]: ...
    def solve_hessian(
        self,
        edge_index: Tensor,
        gain: Tensor,
        curvature: Tensor,
        b: Tensor,
        tolerance: float | None,
    ) -> Tensor: ...


def exact_solver(like: Tensor) -> ExactSolver:
    """The one for tensors like this."""
    if like.is_cpu and kernels_allowed():
        kernels = _kernels.load("torchgl._smooth.exact.cpu.backend")
        if kernels is not None:
            return cast(ExactSolver, kernels)
    return newton
