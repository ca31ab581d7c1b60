"""The warning for a node that is filled before its first reading, from nodes in other units."""

import torch
from torch import Tensor

from torchgl._core.checks.diagnosis import Diagnosis
from torchgl._core.graphs import Graph
from torchgl._core.options import Options
from torchgl._filling.state import REFIT_PERIOD
from torchgl._filling.units import REACH

MAX_SCALE_RATIO = 20  # between the readings of two nodes that may share their units
MIN_READINGS = 4  # of a node, for its scale to be known
MAX_STEPS = 256  # of a call, that are looked at


class UnreadNodes:
    """Watches a filler for as long as it has such nodes, in one call of every few."""

    def __init__(self) -> None:
        self.borrowed: Tensor | None = None  # the channels that were filled unread, [N, F]
        self.steps_until_due: float = 0

    def stop(self) -> None:
        self.steps_until_due = torch.inf

    def count_steps(self, steps: int) -> None:
        self.steps_until_due -= steps

    def is_due(self, options: Options, xs: Tensor) -> bool:
        """Whether `watch` should see the steps that were just counted."""
        return self.steps_until_due < 0 and options.check_input and not xs.is_meta

    def watch(
        self, ages: Tensor, xs: Tensor, graph: Graph, readings: Tensor, diagnosis: Diagnosis
    ) -> None:
        """`ages` are the filler's before the steps `xs`, and `readings` its latest after them."""
        unread = ((ages < 0) & xs[0].isnan()).cpu()
        borrowed = unread if self.borrowed is None else unread | self.borrowed
        self.borrowed = borrowed
        self.steps_until_due = REFIT_PERIOD
        if not borrowed.any():
            self.stop()
            return
        earlier = xs[:-REFIT_PERIOD][:MAX_STEPS].to(readings.dtype)
        readings = torch.cat([earlier, readings]).cpu()
        at_odds = borrowed & differ_in_scale(readings, graph[0].cpu())
        if at_odds.any():
            self.stop()
            diagnosis.warn_once("units", message(diagnosis.named(at_odds.any(1))))
        self.borrowed = borrowed & (readings.isfinite().sum(0) < MIN_READINGS)


def differ_in_scale(readings: Tensor, edge_index: Tensor | None = None) -> Tensor:
    """Whether each channel's lenders, or it and they, plainly differ in scale: [N, F].

    `readings` are [T, N, F]. A channel's lenders are its neighbours, or else all nodes.
    """
    sizes = readings.abs()
    is_read = sizes.isfinite()
    largest = sizes.where(is_read, 0).amax(0)
    is_known = (is_read.sum(0) >= MIN_READINGS) & (largest > 0)
    # The lenders differ if all readings of one dwarf all readings of another.
    top = sizes.where(is_read, torch.inf).amin(0).where(is_known, 0)
    bottom = largest.where(is_known, torch.inf)
    differ = (top.amax(0) > MAX_SCALE_RATIO * bottom.amin(0)).expand_as(top)
    if edge_index is None:
        return differ
    source, target = edge_index[:, edge_index[0] != edge_index[1]]
    target = target[:, None].expand(-1, top.shape[1])
    has_lender = torch.zeros_like(top).scatter_add(0, target, is_known[source].to(top.dtype)) > 0
    near_top = top.scatter_reduce(0, target, top[source], "amax")
    near_bottom = bottom.scatter_reduce(0, target, bottom[source], "amin")
    return torch.where(has_lender, near_top > MAX_SCALE_RATIO * near_bottom, differ)


def proved_far(readings: Tensor, estimates: Tensor) -> Tensor:
    """Whether each channel's estimates before its first reading lie far from its later range."""
    is_read = ~readings.isnan()
    low = readings.nan_to_num(torch.inf).amin(0)
    high = readings.nan_to_num(-torch.inf).amax(0)
    outside = (low - estimates).maximum(estimates - high)
    has_lenders = is_read.any(1, keepdim=True).cummax(0).values
    is_borrowed = ~is_read.cummax(0).values & has_lenders
    is_known = (is_read.sum(0) >= REFIT_PERIOD) & (low < high)
    return is_known & (is_borrowed & (outside > REACH * (high - low))).any(0)


def message(nodes: str) -> str:
    return (
        f"{nodes} had to be filled with no reading to go by, and so from other nodes, whose units "
        "plainly differ. Scale the nodes alike first, or give each kind of instrument a feature of "
        "its own, or leave such gaps open with limit= in fill_gaps"
    )
