"""`--state`: a layer and a note of the rows that it has seen, from which a job can go on."""

import os
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchgl._core.caller import warn
from torchgl.data import Series

FORMAT = 1
Seen = dict[str, Any]


def resumed(
    path: Path | None, series: Series, settings: dict[str, Any], make: Callable[[int], Any]
) -> tuple[Any, Series, Seen]:
    """The layer, the rows that it has not seen, and what it will have seen after them."""
    if path is None:
        return make(len(series.names)), series, {}
    if not path.exists():
        return make(len(series.names)), series, _seen(series, series.names)
    saved = _loaded(path, settings)
    old, layer = saved["seen"], make(len(saved["seen"]["names"]))
    if old["features"] != list(series.values.shape[2:]) or old["kind"] != _kind(series.times):
        raise ValueError(f"--state {path} is of a file with another kind of time or other readings")
    places = {name: k for k, name in enumerate(series.names)}
    if not places.keys() & set(old["names"]):
        raise ValueError(f"--state {path} is of other nodes, such as {old['names'][0]!r}")
    try:
        layer.load_state_dict(saved["layer"])
    except RuntimeError as error:
        raise ValueError(f"--state {path} does not fit: {error}") from None

    known = set(old["names"])
    added = [name for name in series.names if name not in known]
    names, start = old["names"] + added, _start(series, old, path)
    if added:
        warn(f"{len(added)} nodes are new, such as {added[0]!r}")
        grown = layer.with_nodes([*range(len(old["names"])), *[-1] * len(added)])
        layer = _like(grown, make(len(names)), path)
    if absent := [name for name in names if name not in places]:
        warn(f"{len(absent)} nodes have no readings in this file, such as {absent[0]!r}")
    rows = torch.cat([series.values[start:], torch.nan * series.values[start:, :1]], 1)
    times = None if series.times is None else series.times[start:]
    print(f"{len(rows):,} steps are new since {path}.")
    fresh = Series(rows[:, [places.get(name, -1) for name in names]], names, times)
    return layer, fresh, _seen(series, names) if len(rows) else old | {"names": names}


def save(path: Path, layer: Any, settings: dict[str, Any], seen: Seen) -> None:
    """Whatever happens, the file is either the old one or the whole new one."""
    content = {"format": FORMAT, "settings": settings, "seen": seen, "layer": layer.state_dict()}
    path = path.resolve()
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".torchgl") as folder:
        with (draft := Path(folder) / "state").open("wb") as file:
            torch.save(content, file)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)


def _loaded(path: Path, settings: dict[str, Any]) -> dict[str, Any]:
    try:
        saved: dict[str, Any] = torch.load(path, weights_only=True)
        version, theirs, _, _ = (saved[key] for key in ("format", "settings", "seen", "layer"))
    except OSError:
        raise
    except Exception:  # torch has many for a file that is not its own
        raise ValueError(f"--state {path} is not a state that torchgl graph saved") from None
    if version > FORMAT:
        raise ValueError(f"--state {path} is from a later release; upgrade the package")
    for name, value in settings.items():
        if theirs[name] != value:
            raise ValueError(
                f"--state {path} was made with --{name} {theirs[name]}, and this run has {value}; "
                "use the same, or start another state"
            )
    return saved


def _like(grown: Any, expected: Any, path: Path) -> Any:
    """A network that has grown may have room for a higher degree than it had."""
    try:
        expected.load_state_dict(grown.state_dict())
    except RuntimeError:
        raise ValueError(f"--state {path} cannot take this many new nodes; start another") from None
    return expected


def _start(series: Series, old: Seen, path: Path) -> int:
    """The first new row: by its time, or in a file with no times by its place."""
    if series.times is not None:
        times = _numbers(series.times)
        same, later = np.flatnonzero(times == old["time"]), np.flatnonzero(times > old["time"])
        undated = old["kind"] != "dates" and len(later) < len(times)
        if undated and not any(_is_last_seen(series, row, old) for row in same.tolist()):
            warn(
                f"the times of this file start before the last one that --state {path} has seen, "
                "but that row is not in it; only later rows are taken. If each file starts its "
                "times afresh, add the date to them"
            )
        return int(min([*same[old["rows at that time"] :], *later, len(times)]))
    shorter = len(series.values) < old["rows"]
    if shorter or _digest(series, old["rows"], old["columns"]) != old["digest"]:
        raise ValueError(
            f"expected the file to start with the {old['rows']:,} rows that --state {path} has "
            "seen; with no time column, only a file that grows at its end can be followed"
        )
    return int(old["rows"])


def _is_last_seen(series: Series, row: int, old: Seen) -> bool:
    """Whether the readings that this row has in common with the last one seen are the same."""
    places = {name: k for k, name in enumerate(series.names)}
    common = [k for k, name in enumerate(old["columns"]) if name in places]
    now = series.values[row, [places[old["columns"][k]] for k in common]]
    return not (now - old["last row"][common]).nan_to_num().any()


def _seen(series: Series, names: list[str]) -> Seen:
    rows, times = len(series.values), None if series.times is None else _numbers(series.times)
    return {
        "names": names,
        "features": list(series.values.shape[2:]),
        "kind": _kind(series.times),
        "rows": rows,
        "columns": series.names,
        "last row": series.values[-1].clone(),
        "digest": _digest(series, rows, series.names) if times is None else None,
        "time": None if times is None else times.max().item(),
        "rows at that time": None if times is None else int((times == times.max()).sum()),
    }


def _kind(times: pd.Index | None) -> str:
    kind = "" if times is None else times.dtype.kind
    return {"": "none", "M": "dates", "m": "clock"}.get(kind, "numbers")


def _numbers(times: pd.Index) -> np.ndarray:
    """Microseconds reach any year."""
    return np.asarray(times.as_unit("us").asi8 if times.dtype.kind in "Mm" else times.astype(float))


def _digest(series: Series, rows: int, names: list[str]) -> int:
    places = {name: k for k, name in enumerate(series.names)}
    values = series.values[:rows, [places[name] for name in names if name in places]]
    return zlib.crc32(values.nan_to_num(torch.inf).contiguous().numpy().tobytes())
