"""The three online solvers, with their back ends."""

from torchgl import _kernels
from torchgl._core.dispatch.backend import Backend
from torchgl._core.dispatch.method import Builder, Method
from torchgl._core.pairs import Pairs
from torchgl._core.state.layout import Buffers
from torchgl._smooth.auto_candidates import AutoCandidates
from torchgl._smooth.options import SmoothOptions
from torchgl._smooth.tensor import rivals
from torchgl._smooth.tensor.step import Smooth


def pairs_of(options: SmoothOptions, buffers: Buffers) -> Pairs:
    return Pairs(options.num_nodes, buffers.get("_ends"), buffers["w"].device, options.renews)


def _in_tensors(options: SmoothOptions, buffers: Buffers, pairs: Pairs) -> Backend:
    backend = Smooth(options, buffers, pairs)
    return AutoCandidates(backend, buffers, may_read=False) if options.renews else backend


def _load_kernels() -> Builder[SmoothOptions, Pairs] | None:
    module = _kernels.load("torchgl._smooth.cpu.backend")
    if module is None:
        return None

    def build(options: SmoothOptions, buffers: Buffers, pairs: Pairs) -> Backend:
        backend: Smooth = module.SmoothKernels(options, buffers, pairs)
        return AutoCandidates(backend, buffers, may_read=True) if options.renews else backend

    return build


ADMM = Method("OPADMM", 0, SmoothOptions, pairs_of, _in_tensors, _load_kernels)
PRIMAL: Method[SmoothOptions, Pairs] = Method(
    "OnlinePG", 1, rivals.PrimalOptions, pairs_of, _in_tensors
)
DUAL: Method[SmoothOptions, Pairs] = Method(
    "OnlineDPG", 2, rivals.DualOptions, pairs_of, _in_tensors
)
