"""The checkpoint format: a header beside the buffers, and what a layer agrees to load.

1. The header is float64: the version, the method's code, and the options of `Layout.identity`.
2. Adds buffers, which the layers of that time make up for a checkpoint of format 1.
3. The header is int64, as MPS has no float64. After the version it holds the bits of those floats.
4. The second entry is an integer: the code, plus 2⁸ `detrend`, plus 2³² `period`. The buffer of
   `conditioning` may have more than 5 rows, and those that it lacks are 0.
5. The filler keeps more of its state in a row of `_moments` that it did not use before. The
   buffer of `conditioning` may end in spare rows, which are left out while they are 0.

Formats 4 and 5 add no key and lengthen no entry that a new layer has, so that
`torch.distributed.checkpoint`, which compares both, still loads format 3.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgl._core import conditioning
from torchgl._core.dispatch.method import REGISTRY, name_of
from torchgl._core.options import MAX_SPAN, Options
from torchgl._core.state.layout import SKETCH_KEY, Buffer, Layout, typed

FORMAT_VERSION = 5
HEADER = "_extra_state"  # torch's key for the result of get_extra_state
ROWS = conditioning.BUFFER.key

Saved = Mapping[str, Tensor]


class Header(NamedTuple):
    code: int
    detrend: int
    period: int  # 0 for none
    identity: list[float]

    @classmethod
    def of(cls, options: Options, layout: Layout) -> "Header":
        identity = [float(value or 0) for value in layout.identity.values()]
        code = REGISTRY[options.method].code
        return cls(code, options.detrend, options.period or 0, identity)

    def packed(self) -> Tensor:
        """A tensor, since that survives `weights_only` and `dict(state_dict)`."""
        start = [FORMAT_VERSION, self.code + (self.detrend << 8) + (self.period << 32)]
        floats = torch.tensor(self.identity, dtype=torch.float64, device="cpu")
        return torch.cat([torch.tensor(start, device="cpu"), floats.view(torch.int64)])


def version(saved: Saved) -> int:
    """The number of the checkpoint's format, or 0 if it states none."""
    if HEADER not in saved or not saved[HEADER].numel():
        return 0
    first = saved[HEADER].flatten()[0]
    return int(first.nan_to_num())


def header(saved: Saved, expected: Header) -> Header | None:
    """The header of a checkpoint of any known format, or None if it has no sound one."""
    format_ = version(saved)
    if not 1 <= format_ <= FORMAT_VERSION:
        return None
    found = saved[HEADER].cpu()
    if found.dim() != 1 or len(found) < 2:
        return None
    if format_ < 3:
        code, *identity = found[1:].double().tolist()
        if not found.is_floating_point():  # a copy into a header of today has cut off the fractions
            both = zip(identity, expected.identity, strict=False)
            identity = [ours if theirs == int(ours) else theirs for theirs, ours in both]
    elif found.dtype == torch.int64:
        code, *identity = found[1:].clone().view(torch.float64).tolist()
    else:
        return None
    if format_ < 4:
        return Header(int(code), 0, 0, identity) if code in range(2**8) else None
    word = int(found[1])
    result = Header(word % 2**8, (word >> 8) % 2**24, word >> 32, identity)
    return result if result.detrend <= MAX_SPAN else None


def trimmed(rows: Tensor) -> Tensor:
    """The buffer of `conditioning` as it is saved: in the oldest shape that holds it."""
    count = rows.shape[-2]
    for fewer in (conditioning.BASIC_ROWS, count - conditioning.count_spare(count)):
        if fewer < count and (rows.is_meta or not rows[..., fewer:, :].any()):
            return rows[..., :fewer, :].clone()
    return rows


def fitted(saved: Saved, layout: Layout) -> dict[str, Tensor]:
    """The checkpoint with as many rows of `conditioning` as this layout has.

    Between two layers that agree on `detrend` and `period`, only refinements can be cut off.
    """
    rows = saved.get(ROWS)
    wanted = layout.sizes.get("R", 0)
    if rows is None or rows.dim() < 3 or rows.shape[-2] == wanted:
        return dict(saved)
    spare = conditioning.count_spare(rows.shape[-2])
    wanted_spare = conditioning.count_spare(wanted)
    main = rows.shape[-2] - spare
    wanted_main = wanted - wanted_spare
    if main not in (conditioning.BASIC_ROWS, conditioning.PHASES, wanted_main):
        return dict(saved)
    with torch.inference_mode(False):
        main_rows = pad(rows[..., :main, :], (0, 0, 0, wanted_main - main))
        spare_rows = pad(rows[..., main:, :], (0, 0, 0, wanted_spare - spare))
        return {**saved, ROWS: torch.cat([main_rows, spare_rows], -2)}


def objections(saved: Saved, expected: Header, layout: Layout, dtype: torch.dtype) -> list[str]:
    """Say why a layer of this header, layout and precision cannot load `saved` whole."""
    if HEADER not in saved:
        return [f"expected the whole state, got one without {HEADER}"]
    found = version(saved)
    if found > FORMAT_VERSION:
        return [f"expected format version {FORMAT_VERSION}, got {found}; upgrade the package"]
    if reasons := _other_options(saved, expected, layout):
        return reasons
    missing = [buffer.key for buffer in layout.buffers if buffer.key not in saved]
    if missing:
        return [f"expected the whole state, got one without {', '.join(missing)}"]
    if reason := layout.other_candidates(saved):
        return [reason]
    wrong_shapes = [
        f"expected {key} of shape {list(like.shape)}, got {list(saved[key].shape)}"
        for key, like in layout.expected(saved).items()
        if saved[key].shape != like.shape
    ]
    if wrong_shapes:
        return wrong_shapes
    damage = [_unsound(buffer, saved, dtype) for buffer in layout.buffers]
    return [reason for reason in damage if reason]


def _other_options(saved: Saved, expected: Header, layout: Layout) -> list[str]:
    found = header(saved, expected)
    if found and found.code != expected.code and name_of(found.code):
        return [
            f"expected a checkpoint of the solver {name_of(expected.code)}, "
            f"got the solver {name_of(found.code)}"
        ]
    if not found or found.code != expected.code or len(found.identity) != len(expected.identity):
        return [f"expected the header of a torchgl layer, got {saved[HEADER].tolist()}"]

    streams = layout.sizes.get("B", 0)
    their_streams = sum(saved["_steps"].shape) if "_steps" in saved else streams
    ours = layout.identity | {"period": float(expected.period), "num_streams": float(streams)}
    theirs = [*found.identity, found.period, their_streams]
    differences = [
        (_as_keyword(name, value or 0, value), _as_keyword(name, their, value))
        for (name, value), their in zip(ours.items(), theirs, strict=True)
        if (value or 0) != their
    ]
    our_pairs = _kind_of_pairs(layout.candidates is not None, layout.renews)
    their_pairs = _kind_of_pairs("_ends" in saved, SKETCH_KEY in saved)
    if our_pairs != their_pairs:
        differences.append((our_pairs, their_pairs))
    return [f"expected a checkpoint of a layer with {a}, got {b}" for a, b in differences]


def _kind_of_pairs(has_list: bool, renews: bool) -> str:
    if not has_list:
        return "all pairs"
    return 'candidates="auto"' if renews else "a list of candidates"


def _as_keyword(name: str, value: float, like: object) -> str:
    if isinstance(like, bool):
        return f"{name}={bool(value)}"
    if value or isinstance(like, int):
        return f"{name}={value:.12g}"
    return f"{name}=None"


def _unsound(buffer: Buffer, saved: Saved, dtype: torch.dtype) -> str | None:
    """A NaN or a negative weight would spoil every later graph."""
    if saved[buffer.key].is_meta or buffer.dtype == torch.bool or not saved[buffer.key].numel():
        return None
    values = typed(buffer, {buffer.key: saved[buffer.key].detach().contiguous()})
    for value in torch.stack(values.aminmax()).to(buffer.dtype or dtype).tolist():
        in_bounds = buffer.least <= value <= buffer.most
        if not in_bounds or (math.isinf(value) and not buffer.infinite):
            return f"expected sound values in {buffer.key}, got {value:g}; the state is damaged"
    return None
