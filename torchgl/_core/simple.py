"""The base of a layer that gives each undirected pair a weight from running statistics.

A subclass states its buffers and two functions. The options that all layers have, streams, ranks,
checkpoints, `with_nodes`, compiling and the gradient to a cost follow from those.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchgl._core import candidates as lists
from torchgl._core import conditioning
from torchgl._core.checks.arguments import integer
from torchgl._core.checks.inputs import Array, usable_cost
from torchgl._core.dispatch import compiling, interrupts
from torchgl._core.dispatch.backend import Backend
from torchgl._core.dispatch.devices import Device
from torchgl._core.dispatch.method import Method
from torchgl._core.graphs import Graph
from torchgl._core.options import DEFAULT_DEGREE, Options, check_size
from torchgl._core.pairs import Pairs
from torchgl._core.state import nodes
from torchgl._core.state.layout import ENDS, STEPS, Buffer, Buffers, Layout
from torchgl._core.streaming import StreamingLayer

WEIGHTS = Buffer("w", "BP", least=0)


@dataclass(frozen=True, kw_only=True)
class SimpleOptions(Options):
    """A layer with further options subclasses this, and checks them in `validated`."""

    avg_degree: int = DEFAULT_DEGREE
    forgetting: float = 2e-3

    def validated(self) -> Self:
        if self.renews:
            raise ValueError(
                "expected candidates to be an edge_index, got 'auto': this layer finds none"
            )
        if self.forgetting == 1:
            raise ValueError("expected forgetting below 1, got 1: one sample has no spread")
        return replace(super().validated(), avg_degree=integer("avg_degree", self.avg_degree, 1))

    @property
    def room(self) -> int:
        """The pairs in a padded output: 1.5 times what the degree calls for, and at least N."""
        return max((3 * self.avg_degree * self.num_nodes + 3) // 4, self.num_nodes)


class SimpleLayer(StreamingLayer[SimpleOptions, Pairs]):
    """Subclass it as `class Mine(SimpleLayer, code=6)`, and with `options=` if it has its own.

    The code stands for the class in checkpoints for ever. The constructor takes `num_nodes`, and
    every option by keyword. Both functions have to work with or without an axis of streams in
    front, keep to fixed shapes, and read no value back.
    """

    _statistics: ClassVar[tuple[Buffer, ...]]  # the buffers beside `w`

    @staticmethod
    def _observe(state: Buffers, options: Any, pairs: Pairs, x: Tensor, has: Tensor) -> None:
        """Update the statistics in place by a sample, [(B,) N, F], which is 0 where not `has`."""
        raise NotImplementedError

    @staticmethod
    def _weights(state: Buffers, options: Any, pairs: Pairs, cost: Tensor) -> Tensor:
        """A weight of 0 or more for each pair, [(B,) P], which is differentiable in its cost."""
        raise NotImplementedError

    def __init_subclass__(
        cls, code: int | None = None, options: type[SimpleOptions] = SimpleOptions
    ) -> None:
        if code is not None:
            cls._method = Method(cls.__name__, code, options, _pairs_of, partial(_Steps, cls))
        super().__init_subclass__()

    def __init__(
        self,
        num_nodes: int,
        *,
        candidates: Array | None = None,
        track_in_eval: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
        **options: Any,
    ) -> None:
        known = self._method.options.argument_names()
        for name in options:
            if name not in known:
                raise TypeError(
                    f"expected options of {type(self).__name__} among {sorted(known)}, got {name!r}"
                )
        given = self._method.options(num_nodes=num_nodes, **options)
        super().__init__(given, candidates, track_in_eval, device, dtype)

    def _describe(
        self, options: SimpleOptions, candidates: Array | None, dtype: torch.dtype
    ) -> Layout:
        n = options.num_nodes
        listed = None if candidates is None else lists.given(candidates, n)
        buffers = [STEPS, conditioning.BUFFER, *self._statistics, WEIGHTS]
        sizes = {"N": n, "P": Pairs(n, listed, torch.device("cpu")).size}
        sizes["R"] = conditioning.num_rows(options, has_means=False)
        if options.num_streams:
            sizes["B"] = options.num_streams
        if listed is None:
            bytes_a_pair = dtype.itemsize * sum("P" in buffer.axes for buffer in buffers)
            check_size(sizes.get("B", 1) * sizes["P"], n, options.max_pairs, bytes_a_pair)
        else:
            buffers.append(ENDS)
        by_feature = tuple(buffer.key for buffer in buffers if "F" in buffer.axes)
        return Layout({"num_nodes": n}, tuple(buffers), sizes, by_feature, listed)

    def _repr_options(self) -> dict[str, object]:
        shared = Options.argument_names()
        arguments = self._options.arguments()
        added = {name: value for name, value in arguments.items() if name not in shared}
        return super()._repr_options() | added

    def _as_cost(self, cost: Array, pairs: Pairs) -> Tensor:
        return pairs.as_cost(cost, self.w, self._node_axes)

    def _recorder(self, pairs: Pairs, xs: Tensor, cost: Tensor | None) -> "_Recorder | None":
        return None if cost is None else _Recorder(self, pairs, cost)

    def _connected(self) -> Tensor:
        return _pairs_of(self._options, self._buffers).degrees(self.w, axis=self.w.dim() - 1) > 0

    def _graph_under(self, cost: Tensor, pairs: Pairs, in_eval: bool) -> Graph:
        if self._options.check_input:
            cost = compiling.checked_cost(cost)
        state = {key: compiling.kept(t).clone() for key, t in self._state_buffers().items()}
        w = self._weights(state, self._options, pairs, usable_cost(cost))
        return _graph(w, self._options, pairs)

    def _renumbered(self, arguments: dict[str, Any], index: Tensor) -> Self:
        layer = self._rebuilt(arguments)
        ends = index[_pairs_of(layer._options, layer._buffers).index().cpu()]
        origin = {"N": index, "P": nodes.origins(ends, self.candidates, self.num_nodes)}
        nodes.carry_over(layer._layout, self._buffers, layer._buffers, origin)
        return layer


class _Steps(Backend):
    options: SimpleOptions

    def __init__(
        self, layer: type[SimpleLayer], options: SimpleOptions, buffers: Buffers, pairs: Pairs
    ) -> None:
        super().__init__(options, buffers["w"].dtype, buffers["_steps"])
        self.layer = layer
        self.state = buffers
        self.pairs = pairs

    def update(self, xs: Tensor, cost: Tensor | None) -> None:
        w = self.state["w"]
        rows = self.state[conditioning.BUFFER.key]
        cost = torch.ones_like(w) if cost is None else usable_cost(cost)
        for t in range(xs.shape[0]):
            with interrupts.held():
                has = conditioning.is_there(xs[t])
                x, has = conditioning.apply(rows, self.options, self.steps, xs[t], has)
                x = x.where(has, 0)
                self.steps.add_(1)
                self.layer._observe(self.state, self.options, self.pairs, x, has)
                w.copy_(self.layer._weights(self.state, self.options, self.pairs, cost))

    def graph(self) -> Graph:
        return _graph(self.state["w"], self.options, self.pairs)


class _Recorder:
    """Takes each step's weights again, this time with autograd."""

    def __init__(self, layer: SimpleLayer, pairs: Pairs, cost: Tensor) -> None:
        self.layer = layer
        self.pairs = pairs
        self.cost = cost
        self.graphs: list[Graph] = []

    def record(self, t: int, graph: Graph) -> None:
        self.graphs.append(self.layer._graph_under(self.cost, self.pairs, in_eval=False))

    def attach(self, graphs: list[Graph]) -> list[Graph]:
        return self.graphs


def _pairs_of(options: SimpleOptions, buffers: Buffers) -> Pairs:
    return Pairs(options.num_nodes, buffers.get("_ends"), buffers["w"].device)


def _graph(w: Tensor, options: SimpleOptions, pairs: Pairs) -> Graph:
    edge_index, at = pairs.edges(w, options.sparse, options.room)
    return edge_index, w.flatten()[at]
