"""What `OPADMM` remembers between steps, grouped by the part of the method that owns it.

A member is a tensor, a NumPy view of one, or the `Buffer` that describes it.
"""

import math
from typing import Generic, NamedTuple

import torch
from torch import Tensor

from torchgl._core import conditioning
from torchgl._core.state.layout import (
    ENDS,
    SKETCH_KEY,
    STEPS,
    Buffer,
    Buffers,
    Layout,
    Member,
    mapped,
    members,
    typed,
)
from torchgl._smooth.options import SmoothOptions

SKETCH_WIDTH = 32


class Solver(NamedTuple, Generic[Member]):
    """The variables of the paper's Algorithm 1."""

    w: Member  # edge weights
    v: Member  # ADMM's copy of the degrees
    lam: Member  # multipliers of Sw = v
    alpha: Member
    beta: Member
    degrees: Member  # Sw, kept to save a pass over w
    live: Member  # whether a node takes part; the others have no edges, and v = λ = 0
    num_edges: Member  # positive weights, by which a pass that skips w knows that it has them all


class Distances(NamedTuple, Generic[Member]):
    """z, and the counts of samples that weigh the next one."""

    z: Member  # running squared distances; infinite until a pair is read together
    steps: Member  # samples taken
    shared_count: Member  # samples in which every node was read
    pair_count: Member  # the other samples in which both ends were read, up to MAX_COUNT


class Tuning(NamedTuple, Generic[Member]):
    """What chooses the step sizes, α and β."""

    edge_bound: Member  # k, a cautious count of a node's edges
    nearest: Member  # a node's least positive distance, or 0
    counted_edges: Member  # the edges that avg_degree is held against
    degree_error: Member  # log(avg_degree / degree reached) at the last correction of θ
    gain_share: Member  # the share of the correction in use, which overshooting lowers


class Scaling(NamedTuple, Generic[Member]):
    """The running statistics of `standardize`."""

    readings: Member
    mean: Member
    var: Member


class Faults(NamedTuple, Generic[Member]):
    """What tells late, stuck and spiking sensors."""

    used: Member  # readings that went into z, if anything is tuned
    last: Member  # the latest reading, summed over the features
    repeats: Member  # readings in a row that equalled the one before, or a neighbour's
    conditioning: Member  # what clips and detrends


class State(NamedTuple, Generic[Member]):
    solver: Solver[Member]
    distances: Distances[Member]
    tuning: Tuning[Member]
    scaling: Scaling[Member]
    faults: Faults[Member]


SKETCH = Buffer(SKETCH_KEY, "SW")  # only with "auto": a row a node, and one of each column's energy
_TINY = math.ulp(0)

BUFFERS = State(
    Solver(
        w=Buffer("w", "BP", least=0),
        v=Buffer("v", "BN", least=0),
        lam=Buffer("lam", "BN"),
        alpha=Buffer("alpha", "B", initial=1, least=_TINY),
        beta=Buffer("beta", "B", initial=1, least=_TINY),
        degrees=Buffer("_degrees", "BN", least=0),
        live=Buffer("_live", "BN", torch.bool),
        num_edges=Buffer("_active", "B", torch.int64, least=0),
    ),
    Distances(
        z=Buffer("z", "BP", initial=math.inf, least=0, infinite=True),
        steps=STEPS,
        shared_count=Buffer("_complete", "B", torch.int64, least=0),
        pair_count=Buffer("_partial", "BP", torch.int16, least=0),
    ),
    Tuning(
        edge_bound=Buffer("_k", "BN", initial=1, least=1),
        nearest=Buffer("_nearest", "BN", least=0),
        counted_edges=Buffer("_edges", "B", torch.int64, least=0),
        degree_error=Buffer("_miss", "B"),
        gain_share=Buffer("_trust", "B", initial=1, least=_TINY, most=1),
    ),
    Scaling(
        readings=Buffer("_reads", "BN", torch.int64, least=0),
        mean=Buffer("_mean", "BNF"),
        var=Buffer("_var", "BNF", least=0),
    ),
    Faults(
        used=Buffer("_used", "BN", torch.int64, least=0),
        last=Buffer("_last", "BN"),
        repeats=Buffer("_repeats", "BN", torch.int64, least=0),
        conditioning=conditioning.BUFFER,
    ),
)


def describe(options: SmoothOptions, candidates: Tensor | None) -> Layout:
    """The layout of a layer with these options and this tidy list, if any."""
    n = options.num_nodes
    fixed = {"alpha": options.alpha, "beta": options.beta}
    buffers = [
        b._replace(initial=fixed[b.key], constant=True) if fixed.get(b.key) else b
        for b in members(BUFFERS)
    ]
    sizes = {"N": n, "P": n * (n - 1) // 2}
    if candidates is not None:
        buffers += [ENDS, SKETCH] if options.renews else [ENDS]
        sizes["P"] = candidates.shape[1]
    if options.num_streams:
        sizes["B"] = options.num_streams
    sizes |= {"S": n + 1, "W": SKETCH_WIDTH}
    sizes["R"] = conditioning.num_rows(options, has_means=options.standardize)
    names = ("num_nodes", "standardize", "debias", "alpha", "beta", "rho")
    identity = {name: getattr(options, name) for name in names}
    return Layout(
        identity,
        tuple(buffers),
        sizes,
        by_feature=("_mean", "_var", "_limits"),
        candidates=candidates,
        renews=options.renews,
        counters=("_reads", "_limits"),
        sized=options.standardize or conditioning.is_active(options),
    )


def view(buffers: Buffers) -> State[Tensor]:
    """The state that lies in these buffers."""
    state: State[Tensor] = mapped(lambda buffer: typed(buffer, buffers), BUFFERS)
    return state


def streams(s: State[Tensor]) -> list[State[Tensor]]:
    """Views of each stream's state."""
    if s.solver.w.dim() == 1:
        return [s]
    return [mapped(lambda t, b=b: t[b], s) for b in range(len(s.solver.w))]  # type: ignore[misc]
