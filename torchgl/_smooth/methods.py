"""The three solvers, with their back ends."""

from typing import Protocol, cast

from torch import Tensor

from torchgl import _kernels
from torchgl._core.backend import Backend
from torchgl._core.devices import kernels_allowed
from torchgl._core.layout import Buffers
from torchgl._core.method import Builder, Method
from torchgl._core.pairs import Pairs
from torchgl._smooth.options import SmoothOptions
from torchgl._smooth.renewing import Renewing
from torchgl._smooth.tensor import newton, rivals
from torchgl._smooth.tensor.step import Smooth


def pairs_of(options: SmoothOptions, buffers: Buffers) -> Pairs:
    return Pairs(options.num_nodes, buffers.get("_ends"), buffers["w"].device, options.renews)


def _in_tensors(options: SmoothOptions, buffers: Buffers, pairs: Pairs) -> Backend:
    backend = Smooth(options, buffers, pairs)
    return Renewing(backend, buffers, may_read=False) if options.renews else backend


def _load_kernels() -> Builder[SmoothOptions, Pairs] | None:
    if (module := _kernels.load("torchgl._smooth.cpu.backend")) is None:
        return None

    def build(options: SmoothOptions, buffers: Buffers, pairs: Pairs) -> Backend:
        backend: Backend = module.SmoothKernels(options, buffers, pairs)
        return Renewing(backend, buffers, may_read=True) if options.renews else backend

    return build


ADMM = Method("OPADMM", 0, SmoothOptions, pairs_of, _in_tensors, _load_kernels)
PRIMAL: Method[SmoothOptions, Pairs] = Method(
    "OnlinePG", 1, rivals.PrimalOptions, pairs_of, _in_tensors
)
DUAL: Method[SmoothOptions, Pairs] = Method(
    "OnlineDPG", 2, rivals.DualOptions, pairs_of, _in_tensors
)


class ExactSolver(Protocol):
    """The functions of `tensor.newton`, which `cpu.exact` has too."""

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
    if like.is_cpu and kernels_allowed() and (module := _kernels.load("torchgl._smooth.cpu.exact")):
        return cast(ExactSolver, module)
    return newton
