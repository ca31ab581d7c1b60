"""A cost for a layer that the task's loss can train."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchgl._core.candidates import as_node_pairs, tidy
from torchgl._core.checks.arguments import integer
from torchgl._core.checks.inputs import Array
from torchgl._core.checks.warning import warn
from torchgl._core.pairs import Pairs
from torchgl._core.precision import state_dtype
from torchgl._core.state import nodes

BOUND = 3.0  # on the logarithm: no step of an optimiser can make a cost vanish or overflow
PRIOR = -1.0  # the exponent that a known edge starts from


class LearnedCost(nn.Module):
    """The factor exp(sᵢ + sⱼ + eᵢⱼ) for each pair, to pass to a layer as `cost`.

    It starts at 1, and tanh keeps the exponent within ±3. A layer holds its degree under any cost,
    so training moves edges and does not add them.

    Args:
        num_nodes: The number of nodes, N.
        pairs: Whether to learn the terms eᵢⱼ beside those of the nodes.
        candidates: The list that the layer was given, if any.
        directed: Make a cost for a directed layer: one for each direction of a pair, and a term
            for each node as a source and as a target.
        prior: An `edge_index` of known edges, which start at a cost of 0.38.
        device: The device of the parameters.
        dtype: The dtype of the parameters. The cost is never less than float32.

    Attributes:
        node: The parameters s, [N], or [2, N] if it is directed.
        pair: The parameters e, in the shape of the cost, or None.

    Example:
        >>> from torchgl import OPADMM
        >>> layer, cost = OPADMM(10, avg_degree=3), LearnedCost(10)
        >>> edge_index, edge_weight = layer(torch.randn(10), cost())
        >>> edge_weight.requires_grad
        True
    """

    _ends: Tensor | None

    def __init__(
        self,
        num_nodes: int,
        *,
        pairs: bool = True,
        candidates: Array | None = None,
        directed: bool = False,
        prior: Array | None = None,
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        n = integer("num_nodes", num_nodes, least=2)
        if prior is not None and not pairs:
            raise ValueError("expected pairs=True with a prior, which sets the terms of its pairs")
        # Both lists stay on the CPU too, as `to_empty` leaves nothing of a buffer.
        self._listed = _tidy_list(candidates, "candidates", n, directed)
        self._prior = _tidy_list(prior, "prior", n, directed)
        self.node = nn.Parameter(torch.empty((2, n) if directed else n, device=device, dtype=dtype))
        ends = None if self._listed is None else self._listed.to(self.node.device, copy=True)
        self.register_buffer("_ends", ends)
        if ends is not None:
            shape = [ends.shape[1]]
        elif directed:
            shape = [n, n]
        else:
            shape = [n * (n - 1) // 2]
        self.pair = nn.Parameter(self.node.new_empty(shape)) if pairs else None
        self.reset_parameters()
        if self._prior is not None:
            outside = int((self._locate(self._prior) < 0).sum())
            if outside:
                warn(f"left out {outside} of the prior's pairs, which are not among the candidates")

    def reset_parameters(self) -> None:
        """Make every cost 1 again, apart from those of the prior."""
        for parameter in self.parameters():
            nn.init.zeros_(parameter)
        if self.pair is not None and self._prior is not None:
            at = self._locate(self._prior)
            self.pair.detach().view(-1).index_fill_(0, at[at >= 0].to(self.pair.device), PRIOR)

    def forward(self) -> Tensor:
        """Work out the cost from the parameters.

        Returns:
            A factor for each of the layer's pairs, in their order; or [N, N] as [source, target]
            if it is directed and has no candidates.
        """
        node = self.node.to(state_dtype(self.node.dtype))
        if not self.directed:
            exponent = Pairs(len(node), self._ends, node.device).spread(node)
        elif self._ends is None:
            exponent = node[0, :, None] + node[1]
        else:
            exponent = node.gather(1, self._ends).sum(0)
        if self.pair is not None:
            exponent = exponent + self.pair
        return (BOUND * (exponent / BOUND).tanh()).exp()

    def with_nodes(
        self, index: Array | Sequence[int], *, candidates: Array | None = None
    ) -> "LearnedCost":
        """Make the cost for a layer's `with_nodes`.

        Args:
            index: As given to the layer.
            candidates: Likewise.

        Returns:
            A new module, in which the terms of new nodes and pairs are 0. It needs a new optimiser.
        """
        n = self.node.shape[-1]
        directed = self.directed
        index = nodes.as_index(index, n)
        if candidates is None and self._listed is not None:
            candidates = nodes.renumbered(self._listed, index, n, directed)
        prior = None if self._prior is None else nodes.renumbered(self._prior, index, n, directed)
        new = LearnedCost(
            len(index),
            pairs=self.pair is not None,
            candidates=candidates,
            directed=directed,
            prior=prior,
            device=self.node.device,
            dtype=self.node.dtype,
        )
        new.node.detach().copy_(nodes.taken(self.node.detach(), -1, index, 0))
        if self.pair is not None and new.pair is not None:
            origin = self._locate(index[new._all_ends()])
            terms = nodes.taken(self.pair.detach().flatten(), 0, origin, 0)
            new.pair.detach().view(-1).copy_(terms)
        return new.train(self.training)

    def extra_repr(self) -> str:
        shown = f"num_nodes={self.node.shape[-1]}, pairs={self.pair is not None}"
        lists = {"candidates": self._listed, "prior": self._prior}
        for name, pairs in lists.items():
            if pairs is not None:
                shown += f", {name}={pairs.shape[1]}"
        return f"{shown}, directed=True" if self.directed else shown

    @property
    def num_nodes(self) -> int:
        return self.node.shape[-1]

    @property
    def pairs(self) -> bool:
        return self.pair is not None

    @property
    def directed(self) -> bool:
        return self.node.dim() == 2

    @property
    def candidates(self) -> Tensor | None:
        return None if self._listed is None else self._listed.clone()

    @property
    def prior(self) -> Tensor | None:
        return None if self._prior is None else self._prior.clone()

    def _all_ends(self) -> Tensor:
        n = self.node.shape[-1]
        if self.directed and self._listed is None:
            return torch.ones(n, n, device="cpu").nonzero().T
        return Pairs(n, self._listed, torch.device("cpu")).index()

    def _locate(self, ends: Tensor) -> Tensor:
        return nodes.origins(ends, self._listed, self.node.shape[-1], self.directed)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        if self._listed is not None:
            with torch.inference_mode(False):
                self._ends = self._listed.to(self.node.device, copy=True)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        defaults = {"_listed": state["_buffers"]["_ends"], "_prior": None}  # for an old pickle
        super().__setstate__(defaults | state)  # type: ignore[no-untyped-call]
        self._listed = None if self._listed is None else self._listed.to("cpu", copy=True)
        self._prior = None if self._prior is None else self._prior.cpu()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        reason = self._objection(state_dict.get(prefix + "node"), state_dict.get(prefix + "_ends"))
        if reason:
            raise RuntimeError(f"cannot load {prefix[:-1] or type(self).__name__}: {reason}")
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _objection(self, node: Tensor | None, ends: Tensor | None) -> str | None:
        """Say why a checkpoint with these entries does not fit."""
        if node is not None and node.shape != self.node.shape:
            return f"expected node of shape {list(self.node.shape)}, got {list(node.shape)}"
        if ends is None:
            if node is not None and self._listed is not None:
                return "expected a checkpoint of a cost with candidates, got one of all pairs"
            return None
        if ends.is_meta:
            return None
        if self._listed is None or not torch.equal(ends.cpu(), self._listed):
            return "expected the cost's own candidates, got other pairs"
        return None


def _tidy_list(edge_index: Array | None, name: str, n: int, directed: bool) -> Tensor | None:
    return None if edge_index is None else tidy(as_node_pairs(edge_index, n, name), n, directed)
