"""The way of a sample through any layer: check it, step, emit the graph, attach the gradient."""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import Any, Generic, Literal, Protocol, Self

import torch
from torch import Tensor

from torchgl._core.checks import inputs, misuse
from torchgl._core.checks.attributes import Option
from torchgl._core.checks.inputs import Array, Block
from torchgl._core.checks.warning import warn
from torchgl._core.dispatch.backend import Backend
from torchgl._core.dispatch.devices import Device
from torchgl._core.dispatch.hosting import moved_graphs
from torchgl._core.dispatch.method import Method, OptionsT, PairsT
from torchgl._core.dispatch.selector import Selector
from torchgl._core.graphs import Graph, cast_weights
from torchgl._core.options import is_auto
from torchgl._core.state import nodes
from torchgl._core.state.layout import Layout
from torchgl._core.tracker import Tracker

Candidates = Array | Literal["auto"] | None

UNUSED = (
    "the graph is empty: the layer has seen no samples, or was reset since. Call update(xs) first, "
    "or load a checkpoint"
)
UNUSED_IN_EVAL = (
    "the graph is empty: the layer has seen no samples, and in eval mode it learns from none. Call "
    "update(xs) first, load a checkpoint, or set track_in_eval=True"
)


class Recorder(Protocol):
    """Gives graphs their gradient, from what it notes while the state is each graph's."""

    def record(self, t: int, graph: Graph) -> None: ...
    def attach(self, graphs: list[Graph]) -> list[Graph]: ...


class StreamingLayer(Tracker, Generic[OptionsT, PairsT]):
    """The public methods that all layers share.

    A subclass sets `_method` and `_directed`, and supplies the methods at the end.
    """

    w: Tensor
    _method: Method[OptionsT, PairsT]
    _options: OptionsT
    _directed = False
    _derived = (*Tracker._derived, "_selector")
    _options_in_buffers: tuple[str, ...] = ()  # whose attributes are tensors of the state

    detrend = Option[int]("detrend")  # which loading a checkpoint sets

    def __init_subclass__(cls) -> None:
        """Make each of the method's options an attribute."""
        if "_method" in vars(cls):
            for name in cls._method.options.argument_names():
                if not (hasattr(cls, name) or name in cls._options_in_buffers):
                    setattr(cls, name, Option(name))

    def __init__(
        self,
        options: OptionsT,
        candidates: Candidates,
        track_in_eval: bool,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        arguments = options.arguments() | {"candidates": candidates}
        super().__init__(arguments, track_in_eval, device, dtype)

    def forward(self, x: Array, cost: Array | None = None) -> Graph:
        """Take one step on `x`. In eval mode the state is left alone, unless `track_in_eval`.

        Args:
            x: One time step, [N] or [N, F], with NaN for a missing reading.
            cost: A positive factor for each pair, which the graph's gradient reaches.

        Returns:
            `edge_index`, [2, E], and `edge_weight`, [E], of the graph so far.
        """
        return self._scan(self._block(x, several=False), cost)[0]

    def scan(self, xs: Array, cost: Array | None = None) -> list[Graph]:
        """`forward` on each of several steps.

        Args:
            xs: [T, N] or [T, N, F].
            cost: One for all the steps.

        Returns:
            T graphs, each of its own past alone.
        """
        return self._scan(self._block(xs, several=True), cost)

    def update(self, xs: Array, cost: Array | None = None) -> None:
        """Take several steps, in train or eval mode, and make no graphs. This is the fastest way.

        Args:
            xs: [T, N] or [T, N, F].
            cost: One for all the steps.
        """
        block = self._block(xs, several=True)
        self._before_steps(block.values)
        if self._is_hosted():
            arguments = self._for_host(block, cost)
            with self._on_host(learns=True) as twin:
                twin._update(*arguments)
        else:
            self._update(block, cost)

    def graph(self, cost: Array | None = None) -> Graph:
        """Give the current graph, and leave the state as it is.

        Args:
            cost: Solve afresh under this cost, with a gradient to it. That is how a cost is
                trained on shuffled windows.

        Returns:
            `edge_index` and `edge_weight`, in the layer's dtype.
        """
        if not self._is_hosted():
            return self._graph(cost)
        cost = self._cost_for_host(cost)
        with self._on_host(learns=False) as twin:
            return moved_graphs([twin._graph(cost)], self.w.device)[0]

    def with_nodes(self, index: Array | Sequence[int], *, candidates: Array | None = None) -> Self:
        """Make a layer for a network that has gained, lost or reordered nodes.

        Args:
            index: Node k of the new layer is this one's node `index[k]`, with all that has been
                learned of it, or a new node where that is -1.
            candidates: For a layer with a list: the new list, in the new numbers. The default is
                the old one without the nodes that leave, in which a new node has no pair.

        Returns:
            The new layer. This one does not change.
        """
        index = nodes.as_index(index, self.num_nodes)
        arguments = self._arguments | {"num_nodes": len(index)}
        listed = arguments["candidates"]
        if isinstance(listed, Tensor):
            kept = nodes.renumbered(listed, index, self.num_nodes, self._directed)
            arguments["candidates"] = kept if candidates is None else candidates
        elif candidates is not None:
            raise ValueError("expected candidates only for a layer that has a list of them")
        layer = self._renumbered(arguments, index)
        layer._diagnosis.inherit(self._diagnosis, index)
        if isinstance(listed, Tensor) and candidates is None and (index < 0).any():
            warn("the new nodes are in no pair, and will get no edges; pass candidates= for them")
        return layer

    @property
    def candidates(self) -> Tensor | None:
        """A copy of the pairs that may be edges, [2, P], or None if all may."""
        ends = self._buffers.get("_ends")
        return None if ends is None else ends.clone()

    def extra_repr(self) -> str:
        options = self._options
        shown = self._repr_options()
        shown["sparse"] = options.sparse
        shown["track_in_eval"] = self.track_in_eval
        shown["check_input"] = options.check_input
        if self._layout.candidates is not None:
            shown["candidates"] = "auto" if options.renews else self._layout.candidates.shape[1]
        shown["detrend"] = options.detrend
        for name in ("robust", "pool_ranks", "period"):
            if getattr(options, name):
                shown[name] = getattr(options, name)
        return ", ".join(
            f"{name}={value:g}" if isinstance(value, float) else f"{name}={value!r}"
            for name, value in shown.items()
        )

    def _scan(self, block: Block, cost: Array | None) -> list[Graph]:
        learns = self.training or self.track_in_eval
        if learns:
            self._before_steps(block.values)
        if not self._is_hosted():
            return self._graphs(block, cost, learns)
        arguments = self._for_host(block, cost)
        with self._on_host(learns) as twin:
            return moved_graphs(twin._graphs(*arguments, learns), self.w.device)

    def _suits_host(self) -> bool:
        """A layer that has been compiled, or that promises to read nothing back, does not."""
        may_read = self._options.check_input or self._options.sparse is True
        return may_read and self._selector.kernels and not self._selector.traced

    def _for_host(self, block: Block, cost: Array | None) -> tuple[Block, Tensor | None]:
        """A call's arguments on the CPU. The buffers are sized for them before they are copied."""
        inputs.check_device("input", block.values, self.w.device)
        if self._layout.sized and block.shape[0] > 0:
            self._expect_features(block.shape[-1])
        return block.on_cpu(), self._cost_for_host(cost)

    def _cost_for_host(self, cost: Array | None) -> Tensor | None:
        if cost is None:
            return None
        cost = inputs.as_real(cost)
        inputs.check_device("cost", cost, self.w.device)
        return cost.cpu()

    def _update(self, block: Block, cost: Array | None) -> None:
        backend, _, cost = self._prepare(block, cost)
        detached_cost = _detached(cost)
        samples = backend.accept(block, detached_cost)
        self._diagnosis.remember_names(block.names)
        backend.update(samples, detached_cost)
        self._diagnosis.count_steps(block.shape[0])
        if self._diagnosis.is_due():
            self._diagnose(block)

    def _graph(self, cost: Array | None) -> Graph:
        backend, pairs = self._selector.select(self, None)
        cost = self._prepare_cost(cost, pairs)
        self._diagnosis.warn_if_unused(self._steps, UNUSED)
        if cost is None:
            return backend.graph()
        return self._graph_under(cost, pairs, in_eval=False)

    def _graphs(self, block: Block, cost: Array | None, learns: bool) -> list[Graph]:
        xs = block.values
        backend, pairs, cost = self._prepare(block, cost)
        if learns:
            graphs = self._learning_graphs(block, backend, pairs, cost)
        else:
            graphs = self._frozen_graphs(block, backend, pairs, cost)
        if xs.dtype == backend.dtype:
            return graphs
        return [(edge_index, cast_weights(edge_weight, xs)) for edge_index, edge_weight in graphs]

    def _learning_graphs(
        self, block: Block, backend: Backend, pairs: PairsT, cost: Tensor | None
    ) -> list[Graph]:
        """Take the steps, and give the graph after each."""
        detached_cost = _detached(cost)
        samples = backend.accept(block, detached_cost)
        self._diagnosis.remember_names(block.names)
        recorder = None
        cost_needs_grad = cost is not None and cost.requires_grad
        if (block.values.requires_grad or cost_needs_grad) and torch.is_grad_enabled():
            recorder = self._recorder(pairs, block.tensor(), cost)
        graphs = backend.scan(samples, detached_cost, recorder.record if recorder else None)
        if recorder and graphs:
            graphs = recorder.attach(graphs)
        self._diagnosis.count_steps(block.shape[0])
        if self._diagnosis.is_due():
            self._diagnose(block)
        return graphs

    def _frozen_graphs(
        self, block: Block, backend: Backend, pairs: PairsT, cost: Tensor | None
    ) -> list[Graph]:
        """Take no step, and give a copy of the current graph for each sample."""
        self._diagnosis.warn_if_unused(self._steps, UNUSED_IN_EVAL)
        if cost is None:
            edge_index, edge_weight = backend.graph()
        else:
            edge_index, edge_weight = self._graph_under(cost, pairs, in_eval=True)
        self._diagnosis.remember_names(block.names)
        return [(edge_index.clone(), edge_weight.clone()) for _ in range(block.shape[0])]

    def _diagnose(self, block: Block) -> None:
        self._diagnosis.watch(block.tensor(), self._connected())
        self._diagnosis.watch_rounding(block.tensor(), self.w.dtype)
        self._diagnosis.warn_once("crowded", self._crowding())

    def _prepare(self, block: Block, cost: Array | None) -> tuple[Backend, PairsT, Tensor | None]:
        """Check all that can be known without reading a value, and pick the back end."""
        sized = self._layout.sized and block.shape[0] > 0
        backend, pairs = self._selector.select(self, block.shape[-1] if sized else None)
        inputs.check_device("input", block.values, pairs.device)
        return backend, pairs, self._prepare_cost(cost, pairs)

    def _prepare_cost(self, cost: Array | None, pairs: PairsT) -> Tensor | None:
        if cost is None:
            return None
        misuse.refuse_transforms(cost)
        return self._as_cost(cost, pairs)

    def _resolve(self, arguments: dict[str, Any], dtype: torch.dtype) -> tuple[OptionsT, Layout]:
        given = dict(arguments)
        candidates = given.pop("candidates", None)
        method = self._method
        options = method.options(**given, method=method.name, renews=is_auto(candidates))
        options = options.validated()
        means = (options.num_streams or 1) * options.num_nodes * (options.period or 0)
        if means > max(options.max_pairs, 1e6):
            raise ValueError(
                f"expected at most max_pairs={options.max_pairs:,.0f} means of a cycle, got "
                f"{means:,} from period={options.period}; resample to longer steps, or raise "
                "max_pairs"
            )
        layout = self._describe(options, None if options.renews else candidates, dtype)
        return replace(options, as_json=json.dumps(asdict(options))), layout

    def _configure(self, arguments: dict[str, Any], dtype: torch.dtype) -> None:
        super()._configure(arguments, dtype)
        self._selector: Selector[PairsT] = Selector(self._options)
        self._arguments["candidates"] = "auto" if self._options.renews else self._layout.candidates

    def _set_detrend(self, span: int) -> None:
        kernels = self._selector.kernels
        super()._set_detrend(span)
        self._selector.kernels = kernels

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._selector.forget()
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if not (keep_vars or torch.compiler.is_compiling()):  # a save reads from the device anyway
            self._diagnosis.warn_once("crowded", self._crowding())

    def _describe(self, options: OptionsT, candidates: Array | None, dtype: torch.dtype) -> Layout:
        """Say which buffers these checked options and this list, if any, call for."""
        raise NotImplementedError

    def _repr_options(self) -> dict[str, object]:
        """The options that `repr` shows before those that all layers have."""
        return {"num_nodes": self.num_nodes, "forgetting": self._options.forgetting}

    def _as_cost(self, cost: Array, pairs: PairsT) -> Tensor:
        """Check a cost's shape and device, and bring it into the back end's form."""
        raise NotImplementedError

    def _recorder(self, pairs: PairsT, xs: Tensor, cost: Tensor | None) -> Recorder | None:
        """What gives the graphs of these samples their gradient."""
        raise NotImplementedError

    def _crowding(self) -> str | None:
        """A warning, if the graph has outgrown a tensor of fixed size."""
        return None

    def _connected(self) -> Tensor:
        """The nodes that can get edges from the samples so far, [(B,) N]."""
        raise NotImplementedError

    def _renumbered(self, arguments: dict[str, Any], index: Tensor) -> Self:
        """A layer with these arguments, and the state of the nodes `index` of this one."""
        raise NotImplementedError

    def _graph_under(self, cost: Tensor, pairs: PairsT, in_eval: bool) -> Graph:
        """The graph under a cost, with its gradient and with no change to the state."""
        raise NotImplementedError


def _detached(cost: Tensor | None) -> Tensor | None:
    return cost.detach() if cost is not None and cost.requires_grad else cost
