"""Ctrl-C, held back for the moment in which it would do harm.

A handler that raises in the middle of a step would leave half a sample in the state. One that
raises while numba builds a kernel's result crashes the process.
"""

import _signal  # type: ignore[import-not-found]  # `signal` wraps it in enums, at 5 µs a call
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch

SIGNALS = [getattr(_signal, n) for n in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(_signal, n)]


def held() -> AbstractContextManager[None]:
    """Run Python's handlers for these signals after the block, which has to be short."""
    return nullcontext() if torch.compiler.is_dynamo_compiling() else _Held()


class _Held:
    __slots__ = ("handlers", "pending")

    def __enter__(self) -> None:
        self.handlers: dict[int, Any] = {}
        self.pending: list[tuple[int, Any]] = []
        for number in SIGNALS:
            if callable(_signal.getsignal(number)):
                try:
                    self.handlers[number] = _signal.signal(number, self._note)
                except ValueError:  # only the main thread runs handlers
                    return

    def _note(self, number: int, frame: Any) -> None:
        self.pending.append((number, frame))

    def __exit__(self, *_: object) -> None:
        for number, handler in self.handlers.items():
            _signal.signal(number, handler)
        for number, frame in self.pending:
            self.handlers[number](number, frame)
