"""The OPADMM layer."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchgl._core.options import MAX_PAIRS
from torchgl._smooth import methods
from torchgl._smooth.layer import SmoothLayer
from torchgl._smooth.options import SmoothOptions


class OPADMM(SmoothLayer):
    """Learn a graph from a stream of signals that are smooth on it.

    Each sample updates the running squared distances z between nodes, and the edge weights w ≥ 0
    track the minimiser of

        2 zᵀw + β ‖w‖² - α Σᵢ log (Sw)ᵢ,

    where Sw are the nodes' weighted degrees. The graph is undirected, with each edge in both
    directions. It is empty until two nodes have differed, which with `standardize` takes three
    samples.

    Two nodes are compared on the features that both have.

    `graph(cost)` gives the exact minimiser for `cost * z`, in train and in eval mode. Two calls
    only approach it, by a few iterations on a copy of the state: a compiled `graph(cost)`, and
    `forward` or `scan` with a cost while the layer does not learn. To move the state's own graph
    towards a cost without a new reading, call `layer(torch.full([N], torch.nan), cost)`.

    Args:
        num_nodes: The number of nodes, N.
        avg_degree: Edges a node, on average; α and β are chosen at each step to hold it.
            The default is 8, or N - 1 if that is less. A node's weights then sum to 1 on average.
        alpha: A fixed α, given with `beta` in place of `avg_degree`. Both depend on the units.
        beta: A fixed β.
        forgetting: γ. Sample k has the weight max(γ, 1/k), so 0 gives the plain mean.
        debias: If false, every sample has the weight γ, starting from z = 0.
        standardize: Centre and scale each node and feature by its own running statistics.
        robust: Clip each reading to 4 running standard deviations of its node, so that a spike
            cannot linger in the distances.
        detrend: Learn from each reading less its node's level, an exponential mean with this span
            of the readings before it. 0 turns that off. A loaded checkpoint sets it.
        period: Also take away each node's running mean at the same phase of a cycle of this many
            steps.
        rho: Take the paper's fixed steps with this penalty. By default steps tune themselves.
        tau1: The fixed step of w, below 1 / (2 ρ (N - 1)). The default is 0.99 of that.
        tau2: The fixed step of v, at most 1 / ρ. The default is 0.99 of that.
        iterations: Solver iterations a sample. The default is 12, or 1 with `rho`.
        candidates: An `edge_index` of the pairs that may be edges, or "auto" to have the layer
            find and renew them. Time and memory are then linear in their number.
        num_streams: Track B independent networks. Inputs and buffers get a B axis before N, and
            the graph is block-diagonal, as in a PyG `Batch`.
        pool_ranks: Under `torch.distributed`, take the samples of all ranks, in rank order, so
            that they hold one graph. By default each rank keeps its own.
        sparse: If false, emit all pairs, zeros included, so that shapes never change. With
            "padded", emit a fixed number of edges, the spare ones at weight 0: 1.5 times
            `avg_degree` a node, but at least 6, or 24 with fixed α and β. If there are fewer
            candidates or pairs than that, emit them all.
        track_in_eval: Let `forward` go on learning in eval mode.
        check_input: If false, an infinite or overflowing reading counts as missing instead of
            raising, which saves reading a value back from the device.
        max_pairs: With no `candidates`, refuse more pairs than this. One takes 10 bytes in float32,
            and 20 to 64 during a step on a GPU. The default allows 44,721 nodes.
        device: The device of the state.
        dtype: The dtype of the state, which is never less than float32.

    Attributes:
        w (Tensor): The weights, in the order of `torch.pdist` or of `candidates`, before edges that
            rest on few samples are made lighter. Like every buffer, it changes in place.
        z (Tensor): The running squared distances, which are infinite for a pair that has never been
            read together.
        v (Tensor): The solver's copy of the weighted degrees.
        lam (Tensor): The multipliers of Sw = v.
        alpha (Tensor): α, as given or as last chosen.
        beta (Tensor): β, likewise.

    References:
        Hector Chahuara and Gonzalo Mateos, *Online Proximal ADMM for Graph Learning from Streaming
        Smooth Signals*.

    Example:
        >>> layer = OPADMM(num_nodes=4, avg_degree=1)
        >>> layer.update(torch.tensor([[0.0, 0.1, 5.0, 5.1], [7.0, 7.1, 2.0, 2.1]]).repeat(10, 1))
        >>> edge_index, edge_weight = layer(torch.tensor([1.0, 1.1, 3.0, 3.1]))
        >>> edge_index
        tensor([[0, 1, 2, 3],
                [1, 0, 3, 2]])
    """

    _method = methods.ADMM

    def __init__(
        self,
        num_nodes: int,
        *,
        avg_degree: float | None = None,
        alpha: float | None = None,
        beta: float | None = None,
        forgetting: float = 2e-3,
        debias: bool = True,
        standardize: bool = False,
        robust: bool = False,
        detrend: int = 0,
        period: int | None = None,
        rho: float | None = None,
        tau1: float | None = None,
        tau2: float | None = None,
        iterations: int | None = None,
        candidates: Tensor | np.ndarray | Literal["auto"] | None = None,
        num_streams: int | None = None,
        pool_ranks: bool = False,
        sparse: bool | Literal["padded"] = True,
        track_in_eval: bool = False,
        check_input: bool = True,
        max_pairs: float = MAX_PAIRS,
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        options = SmoothOptions(
            num_nodes=num_nodes,
            avg_degree=avg_degree,
            alpha=alpha,
            beta=beta,
            forgetting=forgetting,
            debias=debias,
            standardize=standardize,
            robust=robust,
            detrend=detrend,
            period=period,
            rho=rho,
            tau1=tau1,
            tau2=tau2,
            iterations=iterations,
            num_streams=num_streams,
            pool_ranks=pool_ranks,
            sparse=sparse,
            check_input=check_input,
            max_pairs=max_pairs,
        )
        super().__init__(options, candidates, track_in_eval, device, dtype)
