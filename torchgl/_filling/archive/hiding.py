"""Readings to hide, on which an imputer can be scored."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgl._filling.archive import tables

ENOUGH = 4000  # readings
MIN_SHARE = 0.1  # of the readings, which is enough of a small table
MAX_SHARE = 0.2  # beyond which the table with them hidden would be a harder one
MAX_COPIES = 32  # of the real gaps


def like_the_gaps(read: Tensor, features: int, seed: int = 0) -> Tensor:
    """Readings in the pattern of the real gaps, moved in time and to other nodes.

    If there are hardly any gaps, scattered readings make up the number.
    """
    steps = read.shape[1]
    readings = int(read.sum())
    enough = min(ENOUGH, MIN_SHARE * readings)
    gaps = ~read
    share = 1 - readings / read.numel()
    if share > MAX_SHARE:
        gaps = _thinned(gaps, MAX_SHARE / share, seed)

    hidden = torch.zeros_like(read)
    shifts = (steps * (0.1 + 0.8 * tables.uniform((MAX_COPIES,), seed, read.device))).tolist()
    for copy, shift in enumerate(shifts, 1):
        hidden |= gaps.roll((copy * features, int(shift)), (0, 1)) & read
        if hidden.sum() >= enough:
            break
    lacking = enough / 4 - int(hidden.sum())
    if lacking > 0:
        hidden |= read & (tables.uniform(read.shape, seed, read.device) < lacking / readings)
    return tables.by_rows(_at_most_half, hidden, read)


def _thinned(gaps: Tensor, share: float, seed: int) -> Tensor:
    """This share of the gaps. Those that start in the same step stay or go together."""
    stays = pad(tables.uniform(gaps.shape[1:], seed, gaps.device) < share, (0, 1))

    def thinned(gaps: Tensor) -> Tensor:
        last_reading, _ = tables.nearest_readings(~gaps)
        return gaps & stays[last_reading + 1]

    return tables.by_rows(thinned, gaps)


def _at_most_half(hidden: Tensor, read: Tensor) -> Tensor:
    return hidden & (2 * hidden.cumsum(1) <= read.sum(1, keepdim=True))
