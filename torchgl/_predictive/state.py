"""What `PredictiveGraph` remembers between steps.

Beside B, N and F, the axes are H, the latest `horizon` + 1 steps; K, a node's edges; and M, its
columns of `Sources`. An axis of 2 holds a value for the readings u and one for the targets y.
"""

import math
from typing import Generic, NamedTuple

import torch
from torch import Tensor

from torchgl._core import conditioning
from torchgl._core.state.layout import ENDS, STEPS, Buffer, Buffers, Layout, Member, mapped, members
from torchgl._predictive.options import PredictiveOptions


class Readings(NamedTuple, Generic[Member]):
    """The samples whose targets are not complete yet."""

    steps: Member  # samples taken
    recent: Member  # readings with short gaps filled; infinite in a long one
    age: Member  # steps since a node was read, as far as that matters
    conditioning: Member  # what clips and detrends


class Centres(NamedTuple, Generic[Member]):
    """What centres and scales u and y."""

    weight: Member  # the number of values so far, each faded by its age
    mean: Member
    squares: Member  # the faded sum of their squared deviations


class Moments(NamedTuple, Generic[Member]):
    """Faded sums of centred products, over the steps and the features."""

    gram: Member  # of u uᵀ: one for all nodes, or with candidates one for each
    cross: Member  # of yᵢ u, a row for each node
    spread: Member  # of yᵢ²


class ChosenSources(NamedTuple, Generic[Member]):
    """Each node's sources. Those that it does not need have the weight 0."""

    columns: Member
    w: Member


class State(NamedTuple, Generic[Member]):
    readings: Readings[Member]
    centres: Centres[Member]
    moments: Moments[Member]
    edges: ChosenSources[Member]


BUFFERS = State(
    Readings(
        steps=STEPS,
        recent=Buffer("_recent", "BHNF", initial=math.inf, infinite=True),
        age=Buffer("_age", "BN", torch.int64, least=0),
        conditioning=conditioning.BUFFER,
    ),
    Centres(
        weight=Buffer("_weight", "B2N", least=0),
        mean=Buffer("_mean", "B2NF"),
        squares=Buffer("_squares", "BNF", least=0),
    ),
    Moments(
        gram=Buffer("_gram", "BNN"),
        cross=Buffer("_cross", "BNN"),
        spread=Buffer("_spread", "BN", least=0),
    ),
    ChosenSources(columns=Buffer("_columns", "BNK", torch.int64, least=0), w=Buffer("w", "BNK")),
)


def describe(options: PredictiveOptions, candidates: Tensor | None) -> Layout:
    """The layout of a layer with these options and this tidy, directed list, if any."""
    n = options.num_nodes
    width = n if candidates is None else 1 + int(candidates[1].bincount().max())
    changes: dict[str, dict[str, object]] = {"_columns": {"most": width - 1}}
    sizes = {"N": n, "H": options.horizon + 1, "K": min(options.max_degree, width - 1), "M": width}
    sizes["R"] = conditioning.num_rows(options, has_means=True)
    if options.num_streams:
        sizes["B"] = options.num_streams
    if candidates is not None:
        changes |= {"_gram": {"axes": "BNMM"}, "_cross": {"axes": "BNM"}}
        sizes["P"] = candidates.shape[1]
    buffers = [b._replace(**changes.get(b.key, {})) for b in members(BUFFERS)]
    if candidates is not None:
        buffers.append(ENDS)
    return Layout(
        {name: getattr(options, name) for name in ("num_nodes", "horizon", "max_degree", "signed")},
        tuple(buffers),
        sizes,
        by_feature=("_mean", "_recent", "_squares", "_limits"),
        candidates=candidates,
    )


def view(buffers: Buffers) -> State[Tensor]:
    """The state that lies in these buffers, always with an axis of streams."""
    single = buffers["_steps"].dim() == 0
    state: State[Tensor] = mapped(
        lambda b: buffers[b.key][None] if single else buffers[b.key], BUFFERS
    )
    return state
