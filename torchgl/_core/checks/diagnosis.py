"""Warnings that say why a graph is empty or unsound, or why a node has no edges."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchgl._core.checks.rounding import RoundingWatch
from torchgl._core.checks.warning import warn
from torchgl._core.options import Options

WINDOW = 32  # steps that are watched at the start, and then each time that the count has doubled
# A warning waits for this many steps and readings, since a few may be chance.
MIN_STEPS = 8
MIN_READINGS = 4


class Diagnosis:
    """Watches a few of a layer's samples. Without `check_input` it reads no value."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.warned_of = set[str]()
        self.sample_count_is_known = True  # which it is not for a copy, or after a trace
        self.names: Sequence[object] | None = None  # of the nodes, if the samples have any
        self.restart()

    def __deepcopy__(self, memo: Any) -> "Diagnosis":
        twin = copy.copy(self)
        twin.warned_of = set(self.warned_of)
        twin.rounding = RoundingWatch()
        twin.mark_count_unknown()  # `AveragedModel` fills its buffers directly
        return twin

    def mark_count_unknown(self) -> None:
        """From now on the layer may get samples that `count_steps` does not hear of."""
        self.sample_count_is_known = False

    def restart(self) -> None:
        """Start again, as the layer has been reset."""
        self.steps = 0
        self.watched = 0
        self.unused = True
        self.next_watch: float = 0 if self.options.check_input else float("inf")
        self.counts: Tensor | int = 0
        self.rounding = RoundingWatch()

    def count_steps(self, steps: int) -> None:
        if not torch.compiler.is_compiling():
            self.steps += steps

    def is_due(self) -> bool:
        """Whether `watch` should see the steps that were counted last."""
        return not torch.compiler.is_compiling() and self.steps > self.next_watch

    def watch(self, xs: Tensor, connected: Tensor) -> None:
        """Warn of what keeps the nodes that are not `connected`, [(B,) N], from getting edges."""
        if xs.is_meta or connected.all():
            self.watched = WINDOW
        else:
            there = ~xs[-8 * WINDOW :].detach().isnan()
            shared = there & (there.sum(-2, keepdim=True) > 1)
            read = there.any(-1)
            alone = read & ~shared.any(-1)
            counts = torch.stack([read, alone]).sum(1).cpu()
            self.counts = self.counts + counts
            self.watched += len(read)
            if self.watched >= MIN_STEPS:
                self._explain_isolated(~connected.cpu(), *self.counts)
        if self.watched >= WINDOW:
            self.next_watch = 2 * max(self.steps, WINDOW)
            self.watched = 0
            self.counts = 0

    def watch_rounding(self, xs: Tensor, state: torch.dtype) -> None:
        """Warn of readings that have too few digits for a layer of this precision."""
        if xs.is_meta or not len(xs):
            return
        found = self.rounding.watch(xs, state)
        if found:
            nodes, reason = found
            self.warn_once("digits", f"the graph is unsound at {self.named(nodes)}: {reason}")
        elif self.rounding.steps:
            self.keep_watching()

    def keep_watching(self) -> None:
        """Let the next call be due too."""
        self.next_watch = self.steps

    def _explain_isolated(self, isolated: Tensor, read: Tensor, alone: Tensor) -> None:
        apart = isolated & (alone > 0) & (alone == read)
        if alone[apart].sum() >= MIN_READINGS:
            self.warn_once(
                "apart",
                f"no edges at {self.named(apart)}: no other node reports in the same steps, or the "
                "same features, and a pair learns only from what both have. Put the readings on "
                "common times, by resampling or by filling forward",
            )

    def remember_names(self, names: list[object] | None) -> None:
        """Keep the nodes' names in the first samples that have any and are not refused."""
        if names is not None and self.names is None:
            self.names = names

    def watch_order(self, names: list[object]) -> None:
        """Warn if any of the nodes' names has changed its place."""
        if self.names is None or names == self.names or "order" in self.warned_of:
            return
        places = {name: place for place, name in enumerate(self.names) if name is not None}
        moved = [
            f"{name!r} from {places[name]} to {place}"
            for place, name in enumerate(names)
            if name in places and name != self.names[place]
        ]
        if moved:
            more = f" and {len(moved) - 5} more" if len(moved) > 5 else ""
            self.warn_once(
                "order",
                f"the columns come in another order than before: {', '.join(moved[:5])}{more}. "
                "Nodes are matched by position, so these are now mixed up. Select the columns in "
                "their first order, as in table[names], or renumber the nodes with with_nodes",
            )

    def inherit(self, old: "Diagnosis", index: Tensor) -> None:
        """Go on from the diagnosis of a module whose nodes `index` are this one's."""
        self.unused = old.unused and not old.steps
        self.sample_count_is_known = old.sample_count_is_known
        if old.names is not None:
            self.names = [old.names[k] if k >= 0 else None for k in index.tolist()]

    def warn_if_unused(self, steps_taken: Tensor, message: str) -> None:
        """Warn if the module has had nothing to learn from."""
        if torch.compiler.is_compiling() or self.steps or not self.unused:
            return
        if self.options.check_input and not steps_taken.is_meta:
            self.unused = not steps_taken.any()
        elif not self.sample_count_is_known:
            return
        if self.unused:
            self.warn_once("unused", message)

    def warn_once(self, cause: str, message: str | None) -> None:
        """Warn once for each cause."""
        if message and cause not in self.warned_of:
            self.warned_of.add(cause)
            warn(message)

    def named(self, chosen: Tensor) -> str:
        """The `chosen` nodes in words, by name where they have names."""
        return in_words(chosen, self.names)


def in_words(chosen: Tensor, names: Sequence[object] | None) -> str:
    """The first few of the nodes that a mask, [(B,) N], has `chosen`."""
    words = []
    for *stream, node in chosen.nonzero()[:5].tolist():
        name = None if names is None else names[node]
        word = str(node) if name is None else repr(name)
        words.append(f"{word} of stream {stream[0]}" if stream else word)
    count = int(chosen.sum())
    if count == 1:
        return f"node {words[0]}"
    more = f" and {count - 5} more" if count > 5 else ""
    return f"nodes {', '.join(words)}{more}"
