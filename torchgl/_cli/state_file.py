"""The file of `--state`: a layer, its flags, and a `Ledger` of the readings that it has taken.

Format 1 lacks the flags `detrend`, `period` and `resample`, and its ledger has only the last row.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import pandas as pd
import torch

from torchgl._core.warning import warn

FORMAT = 2


@contextmanager
def locked(path: Path | None) -> Iterator[None]:
    """Keep other runs out, from before the file is read until it has been saved."""
    if path is None:
        yield
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(_beside(path, "lock"))
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        warn(f"another run is using --state {path}, and this one waits for it")
        lock.acquire()
    try:
        _beside(path, "draft").unlink(missing_ok=True)  # of a run that was killed
        yield
    finally:
        lock.release()


def load(path: Path, settings: dict[str, Any]) -> dict[str, Any]:
    """The file's contents, if they were made with these flags. A `detrend` of None fits any."""
    try:
        saved: dict[str, Any] = torch.load(path, weights_only=True)
        version, theirs, _, _ = (saved[key] for key in ("format", "settings", "seen", "layer"))
    except OSError:
        raise
    except Exception:  # torch has many for a file that is not its own
        raise ValueError(f"--state {path} is not a state that torchgl graph saved") from None
    if version > FORMAT:
        raise ValueError(f"--state {path} is from a later release; upgrade the package")
    theirs = {"detrend": 0, "period": None, "resample": settings["resample"]} | theirs
    for name, value in settings.items():
        if not _agree(name, theirs[name], value):
            raise ValueError(
                f"--state {path} was made with {_flag(name, theirs[name])}, and this run has "
                f"{'none' if value is None else value}; use the same, or start another state"
            )
    return saved | {"settings": theirs}


def counts_rows(path: Path) -> bool:
    """Whether this is the state of a table with no times. `load` says what is wrong with a file."""
    try:
        return bool(torch.load(path, weights_only=True)["seen"]["kind"] == "none")
    except Exception:
        return False


def save(
    path: Path, layer: torch.nn.Module, settings: dict[str, Any], seen: dict[str, Any]
) -> None:
    """Whatever happens, the file is either the old one or the whole new one."""
    content = {"format": FORMAT, "settings": settings, "seen": seen, "layer": layer.state_dict()}
    path, draft = path.resolve(), _beside(path, "draft")
    try:
        with draft.open("wb") as file:
            if path.exists():
                draft.chmod(path.stat().st_mode)
            torch.save(content, file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _beside(path: Path, purpose: str) -> Path:
    path = path.resolve()
    return path.with_name(f".{path.name}.{purpose}")


def _agree(name: str, theirs: Any, ours: Any) -> bool:
    if name == "resample" and theirs and ours:
        first, second = map(pd.tseries.frequencies.to_offset, (theirs, ours))
        return bool(pd.Timestamp(0) + first == pd.Timestamp(0) + second)
    return bool(theirs == ours or (name == "detrend" and ours is None))


def _flag(name: str, value: Any) -> str:
    return f"no --{name}" if value is None else f"--{name} {value}"
