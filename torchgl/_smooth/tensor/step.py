"""One step of `OPADMM`: take the sample in, update z, tune, and iterate.

`step` takes the sample in. It calls `advance`, which picks the pairs to work on; that calls
`follow`, which tunes α and β; and that calls `iterate`, which runs the solver.
"""

import torch
from torch import Tensor

from torchgl._core import conditioning
from torchgl._core.dispatch import interrupts
from torchgl._core.dispatch.backend import Backend
from torchgl._core.dispatch.devices import may_read
from torchgl._core.graphs import Graph
from torchgl._core.pairs import Pairs
from torchgl._core.state.layout import Buffers, mapped
from torchgl._smooth import state
from torchgl._smooth.constants import DUPLICATE, RATIO, SETTLING_ROUNDS
from torchgl._smooth.options import SmoothOptions
from torchgl._smooth.state import State
from torchgl._smooth.tensor import (
    admm,
    distances,
    faults,
    joining,
    output,
    overlap,
    rivals,
    samples,
    tuning,
    working_set,
)


class Smooth(Backend):
    """The tensor back end of `OPADMM` and the baselines."""

    options: SmoothOptions

    def __init__(self, options: SmoothOptions, buffers: Buffers, pairs: Pairs) -> None:
        super().__init__(options, buffers["w"].dtype, buffers["_steps"])
        self.state = state.view(buffers)
        self.pairs = pairs

    def update(self, xs: Tensor, cost: Tensor | None) -> None:
        for t in range(xs.shape[0]):
            room = self._room()
            with interrupts.held():
                if working_set.applies(self.options, self.pairs, room):
                    self._on_working_sets(xs[t], cost, room)
                else:
                    self._on_all_pairs(xs[t], cost)
                if self.options.settling and may_read(xs, self.options.check_input):
                    self._settle(cost)

    def compile_kernels(self) -> None:
        """Compile what a step needs, before interrupts are held back. Tensor code needs nothing."""

    def graph(self) -> Graph:
        return output.graph(self.state, self.options, self.pairs, self.state.solver.w)

    def _on_working_sets(self, x: Tensor, cost: Tensor | None, room: int | None) -> None:
        for b, s in enumerate(state.streams(self.state)):
            factor = None if cost is None else cost.view(-1, self.pairs.size)[b]
            step(s, self.options, self.pairs, x.view(-1, *x.shape[-2:])[b], factor, room)

    def _on_all_pairs(self, x: Tensor, cost: Tensor | None) -> None:
        s = self.state
        if self.options.num_streams:
            s = mapped(lambda t: t.transpose(0, 1) if t.dim() > 1 else t, s)
            x = x.transpose(0, 1)
            cost = None if cost is None else cost.T
        step(s, self.options, self.pairs, x, cost, None)

    def _settle(self, cost: Tensor | None) -> None:
        """In the first steps, correct θ and iterate again until the degree is about right."""
        options = self.options
        for b, s in enumerate(state.streams(self.state)):
            factor = None if cost is None else cost.view(-1, self.pairs.size)[b]
            for _ in range(SETTLING_ROUNDS * options.settling):
                if not tuning.is_unsettled(s, options):
                    break
                room = self._room()
                if not working_set.applies(options, self.pairs, room):
                    room = None
                no_readings = torch.full_like(s.solver.v, torch.nan)
                advance(s, options, self.pairs, no_readings, factor, room)

    def _room(self) -> int | None:
        """The number of edges that a working set would have room for."""
        options = self.options
        edges = self.state.solver.num_edges
        has_values = not edges.is_meta and not torch.compiler.is_compiling()
        if has_values and working_set.grows(options) and self.pairs.size > working_set.ALL_PAIRS:
            return max(options.room, int(edges.max()))
        return working_set.fixed_room(options)


def step(
    s: State[Tensor],
    options: SmoothOptions,
    pairs: Pairs,
    x: Tensor,
    cost: Tensor | None,
    room: int | None,
) -> None:
    """Move the state on by the sample `x`: on all pairs, or on a set with `room` for the edges."""
    x, has, total = samples.take(s, options, x)
    read = conditioning.is_read(has)
    # The norms get no name here, so that `observe` can free them early.
    distances.observe(s.distances, options, _norms(s, options, pairs, x, has), has.all((0, -1)))
    if options.tunes:
        s.faults.used.add_(read)
    else:
        s.solver.live.logical_or_(conditioning.is_read(has & (has.sum(0) > 1)))
    advance(s, options, pairs, total, cost, room)


def _norms(
    s: State[Tensor], options: SmoothOptions, pairs: Pairs, x: Tensor, has: Tensor
) -> Tensor:
    """Each pair's ‖xᵢ - xⱼ‖ as it enters z, or NaN. Shortcuts need a value from the device."""
    can_ask = may_read(x, options.check_input)
    read = conditioning.is_read(has)
    all_or_none = x.shape[-1] == 1 or (can_ask and torch.equal(read, has.all(-1)))
    if all_or_none:  # of each node's features
        norms = pairs.distances(x.where(has, torch.nan))
    else:
        norms = overlap.distances(pairs, x, has)
    if not (options.standardize and options.debias and options.tunes):
        return norms

    rows = s.faults.conditioning
    young = joining.is_young(rows, s.faults.used)
    if can_ask and not young.any():
        rows[..., RATIO, 0] = 0
        return norms
    share = distances.weight(s.faults.used + 1, options.forgetting, x.dtype) * read
    joining.follow_distances(rows, young, share, pairs, norms, s.distances.z)
    return norms.div_(joining.divisors(pairs.ends(rows[..., RATIO, 0])).sqrt_())


def advance(
    s: State[Tensor],
    options: SmoothOptions,
    pairs: Pairs,
    total: Tensor,
    cost: Tensor | None,
    room: int | None,
) -> None:
    """`follow` on all pairs, or on a set with `room` for the edges."""
    if room is None:
        z = s.distances.z.copy_(distances.flush(s.distances.z))
        follow(s, options, pairs, z, cost, total, whole=True)
        return
    at, chosen, w, z = working_set.choose(s, options, pairs, cost, room)
    on_chosen = s._replace(solver=s.solver._replace(w=w))
    follow(on_chosen, options, chosen, z, None if cost is None else cost[at], total, whole=False)
    s.solver.w.zero_().index_add_(0, at, w)


def follow(
    s: State[Tensor],
    options: SmoothOptions,
    pairs: Pairs,
    z: Tensor,
    cost: Tensor | None,
    total: Tensor,
    whole: bool,
) -> None:
    """Move w towards the minimiser for these pairs' z. `total` is the sample's sum by node."""
    seen = z if cost is None else distances.with_cost(z, cost)
    if options.tunes:
        seen = faults.hold_newcomers(s.faults.used, pairs, z, seen)
        typical = tuning.retune(s.solver, s.tuning, options, pairs, seen, whole)
    count = options.num_iterations if whole else working_set.iterations(options)
    iterate(s, options, pairs, seen, count)
    edges = s.solver.w > 0
    s.solver.num_edges.copy_(edges.sum(0))
    if options.avg_degree is not None:
        faults.count(s, options, pairs, edges, seen > DUPLICATE * typical, total)


def iterate(s: State[Tensor], options: SmoothOptions, pairs: Pairs, z: Tensor, count: int) -> None:
    """Run `count` iterations of the solver that the options name."""
    if options.tunes_steps:
        admm.iterate_tuned(s.solver, s.tuning.edge_bound, pairs, z, count)
        return
    for _ in range(count):
        if isinstance(options, rivals.RivalOptions):
            options.iterate(s.solver, pairs, z)
        else:
            admm.iterate(s.solver, pairs, z, options.rho, options.tau1, options.tau2)
