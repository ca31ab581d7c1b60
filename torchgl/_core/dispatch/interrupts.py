"""Ctrl-C, held back for the moment in which it would do harm.

A handler that raises in the middle of a step would leave half a sample in the state. One that
raises while numba builds a kernel's result crashes the process.

Only Python's own handlers raise, so only they are exchanged. `signal.signal` also overwrites what
the operating system calls, which faulthandler, Qt or rclpy may have set. That is put back at once.
"""

import _signal  # type: ignore[import-not-found]  # `signal` wraps it in enums, at 5 µs a call
import ctypes
import os
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch

SIGNAL_NAMES = ("SIGINT", "SIGTERM", "SIGALRM")
SIGNALS = [getattr(_signal, name) for name in SIGNAL_NAMES if hasattr(_signal, name)]


def held() -> AbstractContextManager[None]:
    """Run Python's handlers for these signals after the block, which has to be short."""
    return nullcontext() if torch.compiler.is_dynamo_compiling() else _Held()


class _Held:
    """Handlers are exchanged one at a time, and any that is in place may raise meanwhile."""

    __slots__ = ("handlers", "is_holding", "pending")

    def __enter__(self) -> None:
        self.handlers = {}
        for number in SIGNALS:
            handler = _signal.getsignal(number)
            if callable(handler):
                self.handlers[number] = handler
        self.pending: list[tuple[int, Any]] = []
        self.is_holding = False
        try:
            for number in self.handlers:
                _exchange(number, self._receive)
        except BaseException as error:
            in_other_thread = isinstance(error, ValueError) and "main thread" in str(error)
            if not in_other_thread:
                self._restore()
                raise
            self.handlers = {}  # only the main thread runs them
        self.is_holding = True

    def __exit__(self, *_: object) -> None:
        self.is_holding = False
        try:
            self._restore()
        except BaseException:
            self._restore()
            raise
        finally:
            for number, frame in self.pending:
                self.handlers[number](number, frame)

    def _receive(self, number: int, frame: Any) -> None:
        """Outside the block it passes a signal on, so it does no harm if it is left in place."""
        if self.is_holding:
            self.pending.append((number, frame))
        else:
            self.handlers[number](number, frame)

    def _restore(self) -> None:
        for number, handler in self.handlers.items():
            _exchange(number, handler)


def _exchange(number: int, handler: Any) -> Any:
    """Set Python's handler and return the old one, leaving the operating system's as it is."""
    action = _get_action(number)
    try:
        return _signal.signal(number, handler)
    finally:
        _set_action(number, action)


if os.name == "posix":
    _sigaction = ctypes.PyDLL(None).sigaction
    _Action = ctypes.c_long * 64  # more than any system's struct sigaction, which is only copied

    def _get_action(number: int) -> Any:
        action = _Action()
        _sigaction(number, None, action)
        return action

    def _set_action(number: int, action: Any) -> None:
        _sigaction(number, action, None)

else:
    _get_action = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(
        ("PyOS_getsig", ctypes.pythonapi)
    )
    _set_action = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
        ("PyOS_setsig", ctypes.pythonapi)
    )
