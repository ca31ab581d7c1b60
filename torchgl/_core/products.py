"""Matrix products that keep their digits under `torch.set_float32_matmul_precision`.

With "high", a GPU rounds float32 factors to 10 bits, and covariances of nodes that share a strong
common factor do not survive that. Products in float64 are never rounded. Taking them leaves the
setting alone, which matters as all threads share it and a compiled program cannot change it.
"""

import torch
from torch import Tensor

from torchgl._core.dispatch import devices
from torchgl._core.dispatch.compiling import outside_trace


def product(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b`."""
    return (a.double() @ b.double()).to(a.dtype) if _would_round(a) else a @ b


def add_product(
    total: Tensor, a: Tensor, b: Tensor, *, keep: float = 1, times: float = 1
) -> Tensor:
    """In place, `keep * total + times * a @ b`, for batches of matrices."""
    if _would_round(a):
        return total.mul_(keep).add_(product(a, b), alpha=times)
    return total.baddbmm_(a, b, beta=keep, alpha=times)


def _would_round(factor: Tensor) -> bool:
    return factor.dtype == torch.float32 and _rounds_on(factor.device.type)


@outside_trace
def _rounds_on(kind: str) -> bool:
    if not _is_rounding_allowed() or kind in devices.WITHOUT_FLOAT64:  # which has no TF32 either
        return False
    if kind != "cpu":
        return True
    with torch._subclasses.fake_tensor.unset_fake_temporarily():  # few CPUs do, so try it
        identity = torch.eye(32, dtype=torch.float32, device="cpu")
        probe = identity + 2**-20
        return not torch.equal(probe @ identity, probe)


def _is_rounding_allowed() -> bool:
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # it was set through the `fp32_precision` of one of torch's back ends
        return True
