"""`--state`: going on from an earlier run."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchgl import OPADMM, PredictiveGraph
from torchgl._cli import migration, state_file, timeline
from torchgl._cli.ledger import Ledger
from torchgl._core.warning import warn
from torchgl.data import Series

Layer = OPADMM | PredictiveGraph


def resumed(
    path: Path,
    series: Series,
    file: Path | None,
    settings: dict[str, Any],
    make: Callable[[int], Layer],
) -> tuple[Layer, Ledger]:
    """The layer and the ledger of this file, with any new nodes; with no file, new ones."""
    if not path.exists():
        return make(len(series.names)), Ledger.empty(series)
    saved = state_file.load(path, settings)
    ledger = Ledger.loaded(saved["seen"])
    if saved["format"] == 1:
        migration.update_names(ledger, series)
    migration.update_times(ledger, series, file)
    old = ledger.names
    present = set(series.names)
    if (ledger.features, ledger.kind) != (
        list(series.values.shape[2:]),
        timeline.kind(series.times),
    ):
        hint = "; it was made with no times, so leave --time out" if ledger.kind == "none" else ""
        if (ledger.kind, timeline.kind(series.times)) == ("numbers", "dates"):
            hint = "; if it is of these readings, give a file that starts where its first one did"
        raise ValueError(
            f"--state {path} is of a file with another kind of time or other readings{hint}"
        )
    if present.isdisjoint(old):
        raise ValueError(f"--state {path} is of other nodes, such as {old[0]!r}")
    layer = make(len(old))
    try:
        layer.load_state_dict(saved["layer"])
    except RuntimeError as error:
        raise ValueError(f"--state {path} does not fit: {error}") from None

    known = set(old)
    if added := [name for name in series.names if name not in known]:
        warn(f"{len(added)} nodes are new, such as {added[0]!r}")
        grown = layer.with_nodes([*range(len(old)), *[-1] * len(added)])
        layer = make(grown.num_nodes)  # which may have room for a higher degree
        try:
            layer.load_state_dict(grown.state_dict())
        except RuntimeError:
            raise ValueError(
                f"--state {path} cannot take this many new nodes; start another"
            ) from None
        ledger.add_nodes(added)
    if absent := [name for name in old if name not in present]:
        warn(f"{len(absent)} nodes have no readings in this file, such as {absent[0]!r}")
    return layer, ledger


def match_features(series: Series, ledger: Ledger, path: Path) -> Series:
    """The series with its `--value` columns in the state's order. A new state takes the file's."""
    if not series.features:
        return series
    if ledger.feature_names is None:
        ledger.feature_names = series.features
    if ledger.feature_names == series.features:
        return series
    if sorted(ledger.feature_names) != sorted(series.features):
        raise ValueError(
            f"--state {path} was made with the --value columns {ledger.feature_names}, and this "
            f"run has {series.features}; use the same, or start another state"
        )
    order = [series.features.index(name) for name in ledger.feature_names]
    return replace(series, values=series.values[..., order], features=ledger.feature_names)
