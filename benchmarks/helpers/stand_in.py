"""A second device that holds real values, for a machine with no GPU.

Its tensors wrap CPU tensors. It refuses what CUDA refuses of mixed devices, sorts NaN as CUDA does,
and counts launches and waits. On request it has no float64, like Apple's MPS. It shows nothing of
speed or of races between kernels. Registering it affects the whole process.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

from benchmarks.helpers.counting import FREE, UNTRACKED_VIEWS
from torchgl._core.dispatch import devices

NAME = "standin"
FACTORIES = (
    "empty.memory_format",
    "empty_strided",
    "arange",
    "arange.start",
    "arange.start_step",
    "eye",
    "eye.m",
    "triu_indices",
    "linspace",
    "randperm",
    "randperm.generator",
)
READS = {"_local_scalar_dense", "equal", "is_nonzero", "allclose"}
COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd  # operations that are made of others
MIN_RADIX_SORT = 129  # entries, from which CUDA sorts by the bits of a float
SHAPED_BY_VALUES = {"nonzero", "masked_select", "_unique2", "unique_consecutive", "bincount"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}  # whose indices may be anywhere


@dataclass
class Counts:
    """A transfer in either direction is a launch and a wait."""

    launches: int = 0
    waits: int = 0


_total = Counts()


@contextmanager
def counted() -> Iterator[Counts]:
    """What the block asked of the device, once it has ended."""
    counts, launches, waits = Counts(), _total.launches, _total.waits
    yield counts
    counts.launches = _total.launches - launches
    counts.waits = _total.waits - waits


@contextmanager
def without_float64() -> Iterator[None]:
    """In this block the stand-in is like MPS, and the package knows that."""
    with mock.patch.object(devices, "WITHOUT_FLOAT64", {NAME}):
        yield


class OnDevice(Tensor):
    """A tensor of the stand-in."""

    wrapped: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @staticmethod
    def __new__(cls, inner: Tensor) -> "OnDevice":
        with torch.inference_mode(inner.is_inference()):
            tensor = Tensor._make_wrapper_subclass(
                cls,
                inner.shape,
                inner.stride(),
                inner.storage_offset(),
                dtype=inner.dtype,
                device=torch.device(NAME, 0),
            )
        tensor.wrapped = inner
        return tensor

    def __repr__(self) -> str:  # type: ignore[override]
        return f"{self.wrapped!r} on {NAME}"

    def tolist(self) -> Any:
        return self.detach().cpu().tolist()

    def __format__(self, spec: str) -> str:
        return format(self.detach().cpu(), spec)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.detach().clone().requires_grad_(self.requires_grad)

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        if torch._C._dispatch_has_kernel_for_dispatch_key(func.name(), COMPOSITE):
            return func._op_dk(COMPOSITE, *args, **kwargs or {})  # only in inference mode
        return _run(func, *args, **kwargs or {})


def _run(func: Any, /, *args: Any, **kwargs: Any) -> Any:
    name = func.overloadpacket.__name__
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
    on_cpu = [tensor for tensor in tensors if not isinstance(tensor, OnDevice)]
    leaves = kwargs.get("device") is not None and torch.device(kwargs["device"]).type != NAME
    if name != "copy_":
        _check_devices(name, args, on_cpu)
    if not (func.is_view or name in FREE | UNTRACKED_VIEWS):
        crosses = (name == "_to_copy" and leaves) or any(t.dim() or name == "copy_" for t in on_cpu)
        by_mask = name == "index" and any(t.dtype == torch.bool for t in tensors[1:])
        counts_nan = func is torch.ops.aten.nanmedian.default
        _total.launches += 1
        _total.waits += crosses or by_mask or counts_nan or name in READS | SHAPED_BY_VALUES

    inner_args, inner_kwargs = tree_map_only(OnDevice, lambda t: t.wrapped, (args, kwargs))
    if "device" in kwargs and not leaves:
        inner_kwargs["device"] = torch.device("cpu")
    run = partial(_sort, func) if name == "sort" else func
    result = run(*inner_args, **inner_kwargs)
    if NAME in devices.WITHOUT_FLOAT64:
        _refuse_float64(name, result)
    if leaves or (name == "copy_" and not isinstance(args[0], OnDevice)):
        return result
    result = tree_map_only(Tensor, OnDevice, result)
    return return_and_correct_aliasing(func, args, kwargs, result)  # type: ignore[no-untyped-call]


def _sort(func: Any, x: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
    """In a long row, a NaN with the sign bit counts as the least value. `0 / 0` gives that NaN."""
    axis = kwargs.get("dim", args[0] if args else -1)
    if not (x.is_floating_point() and x.dim() and x.shape[axis] >= MIN_RADIX_SORT):
        return func(x, *args, **kwargs)  # type: ignore[no-any-return]
    order = func(x.masked_fill(x.isnan() & x.signbit(), -torch.inf), *args, **kwargs)[1]
    return x.gather(axis, order), order


def _refuse_float64(name: str, result: Any) -> None:
    """MPS holds none, and fails to copy to the CPU's in the same call."""
    if any(isinstance(t, Tensor) and t.dtype == torch.float64 for t in tree_leaves(result)):
        raise TypeError(f"Cannot make float64 in {name}, as {NAME} does not support it")


def _check_devices(name: str, args: Any, on_cpu: list[Tensor]) -> None:
    allowed = args[1] if name in INDEXING and isinstance(args[0], OnDevice) else ()
    for tensor in on_cpu:
        is_written = name.endswith("_") and tensor is args[0]
        if is_written or (tensor.dim() and not any(tensor is index for index in allowed)):
            raise RuntimeError(f"Expected all tensors of {name} on {NAME}, but found one on cpu")


@cache
def register() -> torch.library.Library:
    """Make "standin" the name of a device. The cache keeps the registrations alive."""
    backend_registration._setup_privateuseone_for_python_backend(NAME)
    library = torch.library.Library("aten", "IMPL")  # type: ignore[no-untyped-call]
    for name in FACTORIES:
        packet, _, overload = name.partition(".")
        func = getattr(getattr(torch.ops.aten, packet), overload or "default")
        library.impl(name, partial(_run, func), "PrivateUse1")  # type: ignore[no-untyped-call]

    def copy_from(source: Tensor, target: Tensor, non_blocking: bool = False) -> Any:
        return _run(torch.ops.aten.copy_.default, target, source)

    library.impl("_copy_from", copy_from, "PrivateUse1")  # type: ignore[no-untyped-call]
    return library
