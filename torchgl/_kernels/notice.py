"""Telling the user that kernels are being compiled. A cached kernel sets off nothing."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event

TICK = 0.5  # seconds between two updates on a terminal


class _Notice(event.Listener):  # type: ignore[misc]
    """Says once why the process is about to fall silent, and on a terminal counts the seconds."""

    def __init__(self) -> None:
        self.has_spoken = False
        self.seconds = 0.0  # spent on earlier kernels
        self.ticker: threading.Thread | None = None
        self.has_ended = threading.Event()

    def on_start(self, started: Any) -> None:
        if not sys.stderr:
            return
        if not self.has_spoken:
            self.has_spoken = True
            _explain(is_cached=started.data["dispatcher"].stats.cache_path is not None)
        if self.ticker is None and sys.stderr.isatty():
            self.has_ended.clear()
            self.ticker = threading.Thread(target=self._count, daemon=True)
            self.ticker.start()

    def on_end(self, ended: Any) -> None:
        """Inner kernels end here too, so it is `while_compiling` that stops the count."""

    def stop(self) -> None:
        ticker = self.ticker
        if ticker is not None:
            self.has_ended.set()
            ticker.join()
            self.ticker = None

    def _count(self) -> None:
        start = time.monotonic() - self.seconds
        line = ""
        while not self.has_ended.wait(TICK):
            line = f"torchgl: compiling for {time.monotonic() - start:.0f} s"
            print(f"\r{line}", end="", file=sys.stderr, flush=True)
        self.seconds = time.monotonic() - start
        if line:
            print(f"\r{' ' * len(line)}\r", end="", file=sys.stderr, flush=True)


_NOTICE = _Notice()


@contextmanager
def while_compiling() -> Iterator[None]:
    """Give notice if anything is compiled within the block."""
    try:
        with event.install_listener("numba:compile", _NOTICE):
            yield
    finally:
        _NOTICE.stop()


def _explain(is_cached: bool) -> None:
    lasting = "and is then cached" if is_cached else "in every process, as no cache can be written"
    print(
        f"torchgl: compiling CPU kernels, which takes about half a minute {lasting}. To keep them, "
        "point NUMBA_CACHE_DIR at a lasting, writable folder; TORCHGL_BACKEND=tensor needs none, "
        "but is slower.",
        file=sys.stderr,
        flush=True,
    )
