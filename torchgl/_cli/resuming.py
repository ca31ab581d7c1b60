"""`--state`: going on from an earlier run."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchgl._cli import migration, state_file, timeline
from torchgl._cli.learning import Layer
from torchgl._cli.ledger import Ledger
from torchgl._core.checks.warning import warn
from torchgl.data import Series


def resume(
    path: Path,
    series: Series,
    file: Path | None,
    settings: dict[str, Any],
    make_layer: Callable[[int], Layer],
) -> tuple[Layer, Ledger]:
    """The layer and the ledger of the state at `path`, with any new nodes, or else new ones."""
    if not path.exists():
        return make_layer(len(series.names)), Ledger.empty(series)
    saved = state_file.load(path, settings)
    ledger = Ledger.from_dict(saved["seen"])
    if saved["format"] == 1:
        migration.update_names(ledger, series)
    migration.update_times(ledger, series, file)
    _check_same_source(ledger, series, path)
    layer = make_layer(len(ledger.names))
    try:
        layer.load_state_dict(saved["layer"])
    except RuntimeError as error:
        raise ValueError(f"--state {path} does not fit: {error}") from None

    known = set(ledger.names)
    present = set(series.names)
    added = [name for name in series.names if name not in known]
    absent = [name for name in ledger.names if name not in present]
    if added:
        warn(f"{len(added)} nodes are new, such as {added[0]!r}")
        layer = _grown(layer, len(added), make_layer, path)
        ledger.add_nodes(added)
    if absent:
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


def _check_same_source(ledger: Ledger, series: Series, path: Path) -> None:
    kind = timeline.kind(series.times)
    if ledger.kind != kind or ledger.feature_shape != list(series.values.shape[2:]):
        hint = ""
        if ledger.kind == "none":
            hint = "; it was made with no times, so leave --time out"
        elif (ledger.kind, kind) == ("numbers", "dates"):
            hint = "; if it is of these readings, give a file that starts where its first one did"
        raise ValueError(
            f"--state {path} is of a file with another kind of time or other readings{hint}"
        )
    if set(series.names).isdisjoint(ledger.names):
        raise ValueError(
            f"--state {path} is of other nodes, such as {ledger.names[0]!r}; start another state"
        )


def _grown(layer: Layer, added: int, make_layer: Callable[[int], Layer], path: Path) -> Layer:
    """The layer with more nodes. It is made anew, as they may leave room for a higher degree."""
    widened = layer.with_nodes(list(range(layer.num_nodes)) + [-1] * added)
    grown = make_layer(widened.num_nodes)
    try:
        grown.load_state_dict(widened.state_dict())
    except RuntimeError:
        raise ValueError(f"--state {path} cannot take this many new nodes; start another") from None
    return grown
