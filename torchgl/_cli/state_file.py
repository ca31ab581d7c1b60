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

from torchgl._core.checks.warning import warn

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
        _beside(path, "draft").unlink(missing_ok=True)  # A killed run may have left one.
        yield
    finally:
        lock.release()


def load(path: Path, settings: dict[str, Any]) -> dict[str, Any]:
    """The file's contents, if they were made with these flags. A `detrend` of None fits any."""
    try:
        saved: dict[str, Any] = torch.load(path, weights_only=True)
        version = saved["format"]
        is_state = {"settings", "seen", "layer"} <= saved.keys()
    except OSError:
        raise
    except Exception:  # torch raises many kinds for a file that is not its own.
        is_state = False
    if not is_state:
        raise ValueError(f"--state {path} is not a state that torchgl graph saved")
    if version > FORMAT:
        raise ValueError(f"--state {path} is from a later release; upgrade the package")
    format_1_settings = {"detrend": 0, "period": None, "resample": settings["resample"]}
    saved_settings = format_1_settings | saved["settings"]
    for name, value in settings.items():
        if not _agree(name, saved_settings[name], value):
            raise ValueError(
                f"--state {path} was made with {_flag(name, saved_settings[name])}, and this run "
                f"has {'none' if value is None else value}; use the same, or start another state"
            )
    return saved | {"settings": saved_settings}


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
    path = path.resolve()
    draft = _beside(path, "draft")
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


def _agree(name: str, saved: Any, given: Any) -> bool:
    if name == "detrend" and given is None:
        return True
    if name == "resample" and saved and given:  # 2h is the same as 120min.
        first, second = map(pd.tseries.frequencies.to_offset, (saved, given))
        return bool(pd.Timestamp(0) + first == pd.Timestamp(0) + second)
    return bool(saved == given)


def _flag(name: str, value: Any) -> str:
    return f"no --{name}" if value is None else f"--{name} {value}"
