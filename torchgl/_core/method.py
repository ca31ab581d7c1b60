"""What a method hands to the shared code."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from torchgl._core.backend import Backend
from torchgl._core.layout import Buffers
from torchgl._core.options import Options
from torchgl._core.pairs import PairSet

OptionsT = TypeVar("OptionsT", bound=Options)
PairsT = TypeVar("PairsT", bound=PairSet)
Builder = Callable[[OptionsT, Buffers, PairsT], Backend]


@dataclass(frozen=True)
class Method(Generic[OptionsT, PairsT]):
    """Making one enters it in `METHODS`, where checkpoints and exported programs look it up."""

    name: str  # of the public class
    code: int  # what stands for it in a checkpoint, below 256
    options: type[OptionsT]
    pairs: Callable[[OptionsT, Buffers], PairsT]  # the pairs that these buffers are about
    tensor: Builder[OptionsT, PairsT]  # the back end for any device
    kernels: Callable[[], Builder[OptionsT, PairsT] | None] | None = None  # imports a CPU back end

    def __post_init__(self) -> None:
        register(self.name, self.code)
        METHODS[self.name] = self


METHODS: dict[str, Method[Any, Any]] = {}
CODES: dict[str, int] = {}  # of every module that has checkpoints, by its name


def register(name: str, code: int) -> None:
    """Let `code` stand for a module in checkpoints."""
    if (taken := named(code)) not in (None, name):
        raise ValueError(f"expected a new code for {name}, got that of {taken}")
    CODES[name] = code


def named(code: int) -> str | None:
    """The name of the module that has this code, if it has been imported."""
    return next((name for name, own in CODES.items() if own == code), None)


def eager(options: Options, buffers: Buffers, pairs: PairSet, kernels: bool) -> Backend:
    """The back end of one rank outside a trace: with `kernels` if there are any, or in tensors."""
    method = METHODS[options.method]
    fast = method.kernels() if kernels and method.kernels and buffers["w"].is_cpu else None
    return (fast or method.tensor)(options, buffers, pairs)
