"""The GapFiller module."""

import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, Literal, Self, cast, overload

import torch
from torch import Tensor

from torchgl._core.checks import inputs, misuse
from torchgl._core.checks.attributes import Option
from torchgl._core.checks.inputs import Array, Block
from torchgl._core.dispatch import compiling, method
from torchgl._core.dispatch.devices import CPU, Device
from torchgl._core.dispatch.hosting import moved_graphs
from torchgl._core.graphs import Graph
from torchgl._core.precision import cast_within_range
from torchgl._core.state import checkpoint, nodes
from torchgl._core.state.layout import Layout
from torchgl._core.tracker import Tracker
from torchgl._filling import refit, state, steps
from torchgl._filling.bounds import Bound, Limits, renumbered
from torchgl._filling.steps import FillOptions
from torchgl._filling.unread import UnreadNodes

AnyGraph = tuple[Array, Array | None]
Graphs = Sequence[AnyGraph] | AnyGraph

method.register(method.Entry("GapFiller", code=4))


class GapFiller(Tracker):
    """Replace each missing reading by an estimate from the node's past and its neighbours.

    The estimate is the node's last real reading plus a linear correction, from how its neighbours
    and the whole network have moved since, and from how far it then was from its recent level. Each
    node fits that correction as it goes, on the readings that do come. It needs no training, takes
    any graph, and uses nothing later than the present step.

    Estimates stay near the range of the node's own readings. A reading far outside that range, such
    as a fault code, passes through unchanged, but is not learned from unless it lasts.

    A node that has never been read gets the mean of its neighbours, or with none the median of all
    nodes, or 0 if no node has been read. Each feature is filled on its own.

    Args:
        num_nodes: The number of nodes, N.
        forgetting: γ. The fit remembers about 1/γ readings, and with 0 all of them. At most 0.1.
        bounds: `(low, high)`, outside which no estimate lies. Each is None, a number, or one for
            each node, for each feature, or for both as [N, F].
        track_in_eval: Let `forward` and `scan` go on learning in eval mode. Without it, each step
            there is filled as if it came right after the last one that was learned from.
        check_input: If false, an infinite or overflowing reading is filled like a missing one
            instead of raising, and the graph is not checked, so nothing is read from the device.
        device: The device of the state.
        dtype: The dtype of the state, which is never less than float32.

    Attributes:
        track_in_eval (bool): The one option that may be set later. The others can be read.

    Example:
        >>> wave = torch.arange(200.0).sin()
        >>> xs = torch.stack([wave, 10 * wave + 50], 1)
        >>> xs[-1, 1] = torch.nan  # it was 41.2, and the reading before it 49.2
        >>> edge_index = torch.tensor([[0, 1], [1, 0]])
        >>> GapFiller(num_nodes=2).scan(xs, (edge_index, None))[-1, 1].round()
        tensor(41.)
    """

    _main = "_last"
    _derived = (*Tracker._derived, "_bounds", "_unread")
    _options: FillOptions
    _age: Tensor
    _readings: Tensor

    bounds = Option[tuple[Bound, Bound] | None]("bounds")

    def __init__(
        self,
        num_nodes: int,
        *,
        forgetting: float = 2e-3,
        bounds: tuple[Bound, Bound] | None = None,
        track_in_eval: bool = False,
        check_input: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        arguments: dict[str, Any] = {
            "num_nodes": num_nodes,
            "forgetting": forgetting,
            "check_input": check_input,
        }
        if bounds is not None:
            arguments["bounds"] = bounds
        super().__init__(arguments, track_in_eval, device, dtype)

    def forward(
        self,
        x: Array,
        edge_index: Array,
        edge_weight: Array | None = None,
        *,
        return_std: bool = False,
    ) -> Any:
        """Take one step, and fill its gaps.

        Args:
            x: One time step, [N] or [N, F], with NaN for a missing reading.
            edge_index: [2, E]. A node listens to the sources of its edges, as in PyG.
            edge_weight: [E], of either sign. The default is 1 for every edge.
            return_std: Also return each estimate's standard deviation.

        Returns:
            `x` with no NaN. Real readings are unchanged and keep their gradient, and estimates
            have none. With `return_std` it is `(filled, std)`, where `std` is 0 at a real reading,
            and `filled ± 1.645 std` holds about 90% of the truth.
        """
        return self._fill(self._block(x, several=False), [(edge_index, edge_weight)], return_std)

    @overload
    def scan(self, xs: Array, graphs: Graphs, *, return_std: Literal[False] = ...) -> Tensor: ...

    @overload
    def scan(
        self, xs: Array, graphs: Graphs, *, return_std: Literal[True]
    ) -> tuple[Tensor, Tensor]: ...

    @overload
    def scan(self, xs: Array, graphs: Graphs, *, return_std: bool) -> Any: ...

    def scan(self, xs: Array, graphs: Graphs, *, return_std: bool = False) -> Any:
        """`forward` on each of several steps.

        Args:
            xs: [T, N] or [T, N, F].
            graphs: An `(edge_index, edge_weight)` for each step, as a layer's `scan` gives, or one
                for all steps.
            return_std: Also return each estimate's standard deviation.

        Returns:
            `xs` with no NaN, or `(filled, std)`.
        """
        block = self._block(xs, several=True)
        if not isinstance(graphs, Sequence):
            raise TypeError(
                "expected graphs to be a list of (edge_index, edge_weight), or one such pair, "
                f"got {type(graphs).__name__}"
            )
        is_one_graph = len(graphs) == 2 and not isinstance(graphs[0], Sequence)
        if is_one_graph:
            graphs = [cast(AnyGraph, graphs)] * block.shape[0]
        if len(graphs) != block.shape[0]:
            raise ValueError(
                f"expected a graph for each of {block.shape[0]} steps, got {len(graphs)}"
            )
        return self._fill(block, graphs, return_std)

    def with_nodes(self, index: Array | Sequence[int]) -> Self:
        """Make a filler for a network that has gained, lost or reordered nodes.

        Args:
            index: Node k of the new filler is this one's node `index[k]`, with all that has been
                learned of it and with its bounds, or a new node where that is -1.

        Returns:
            The new filler. This one does not change.
        """
        index = nodes.as_index(index, self.num_nodes)
        arguments = self._arguments | {"num_nodes": len(index)}
        if self._options.bounds is not None:
            arguments["bounds"] = renumbered(self._options.bounds, self.num_nodes, index.tolist())
        filler = self._rebuilt(arguments)
        nodes.carry_over(filler._layout, self._buffers, filler._buffers, {"N": index})
        filler._diagnosis.inherit(self._diagnosis, index)
        return filler

    def reset_state(self) -> None:
        """Forget every sample."""
        super().reset_state()
        self._unread = UnreadNodes()

    def extra_repr(self) -> str:
        arguments = self._arguments | {"track_in_eval": self.track_in_eval}
        return ", ".join(f"{name}={value}" for name, value in arguments.items())

    def _fill(self, block: Block, given: Sequence[Any], with_std: bool) -> Any:
        x = block.values
        learns = self.training or self.track_in_eval
        if not given:
            return (x.clone(), self._like.new_zeros(x.shape)) if with_std else x.clone()
        misuse.refuse_onnx("GapFiller", "fill the gaps before the exported model")
        if learns:
            self._before_steps(x)
        is_bounded = self._options.bounds is not None and x.is_floating_point()
        limits = self._bounds.like(block.tensor()) if is_bounded else None
        _prepare(self, block.shape[-1])
        inputs.check_device("input", x, self._like.device)
        if all(graph is given[0] for graph in given):
            graphs = [self._as_graph(given[0])] * len(given)
        else:
            graphs = [self._as_graph(graph) for graph in given]
        if not learns:
            misuse.refuse_transforms(x)
        if self._is_hosted():
            graphs = moved_graphs(graphs, CPU)
            with self._on_host(learns) as twin:
                estimates = twin._estimates(block.on_cpu(), graphs, learns, with_std).to(x.device)
        else:
            estimates = self._estimates(block, graphs, learns, with_std)
        return _merged(block, estimates, limits, with_std)

    def _estimates(
        self, block: Block, graphs: Sequence[Graph], learns: bool, with_std: bool
    ) -> Tensor:
        """Take the steps, and return what `steps.fill` does."""
        xs = block.tensor().detach()
        if not learns:
            self._diagnosis.warn_if_unused(
                self._steps,
                "the filler has seen no samples, and in eval mode it learns from none, so it fills "
                "from the other nodes alone. Scan earlier steps in train mode first, load a "
                "checkpoint, or set track_in_eval=True",
            )
        if torch.compiler.is_compiling():
            return steps.fill_in_trace(self._options, self._buffers, xs, graphs, learns, with_std)
        self._unread.count_steps(len(xs))
        ages = self._age.clone() if self._unread.is_due(self._options, xs) else None
        estimates = steps.fill(self._options, self._buffers, xs, graphs, learns, with_std)
        self._diagnosis.remember_names(block.names)
        if ages is not None:
            self._unread.watch(ages, xs, graphs[-1], self._readings, self._diagnosis)
        if learns:
            self._diagnosis.count_steps(len(graphs))
        return estimates

    def _as_graph(self, graph: Any) -> Graph:
        """Check all that can be known of a graph without reading a value."""
        if not isinstance(graph, Sequence) or len(graph) != 2:
            raise TypeError(
                f"expected each graph as (edge_index, edge_weight), got {type(graph).__name__}"
            )
        index = inputs.as_edge_index(graph[0], "edge_index")
        inputs.check_device("edge_index", index, self._like.device)
        if graph[1] is None:
            return index, self._like.new_ones(()).expand(index.shape[1])
        weight = inputs.as_real(graph[1])
        if weight.shape != index.shape[1:]:
            raise ValueError(
                f"expected edge_weight of shape {list(index.shape[1:])}, one for each edge, "
                f"got {list(weight.shape)}"
            )
        inputs.check_device("edge_weight", weight, self._like.device)
        return index, weight.detach() if weight.requires_grad else weight

    def _resolve(self, arguments: dict[str, Any], dtype: torch.dtype) -> tuple[FillOptions, Layout]:
        options = FillOptions(**arguments).validated()
        options = replace(options, as_json=json.dumps(asdict(options)))
        return options, state.describe(options.num_nodes)

    def _configure(self, arguments: dict[str, Any], dtype: torch.dtype) -> None:
        super()._configure(arguments, dtype)
        self._bounds = Limits(self._options.bounds)
        self._unread = UnreadNodes()

    def _accepted(
        self, saved: dict[str, Tensor], name: str, dtype: torch.dtype
    ) -> dict[str, Tensor]:
        is_format_4 = checkpoint.version(saved) == 4
        saved = super()._accepted(saved, name, dtype)
        self._unread = UnreadNodes()
        if is_format_4:
            with torch.inference_mode(False):
                saved["_moments"] = saved["_moments"].clone(memory_format=torch.contiguous_format)
                refit.upgrade(state.view(saved))
        return saved


def _merged(
    block: Block, estimates: Tensor, limits: tuple[Tensor, Tensor] | None, with_std: bool
) -> Tensor | tuple[Tensor, Tensor]:
    """The real readings, with the estimates in their gaps."""
    x = block.values
    if not x.is_floating_point():
        return (x.clone(), estimates.new_zeros(x.shape)) if with_std else x.clone()
    is_real = inputs.in_range(x, estimates.dtype, block.shape[-1])
    estimates = cast_within_range(estimates, x.dtype)
    if with_std:
        estimates, std = estimates.chunk(2)
    if limits is not None:
        estimates = estimates.clamp(*limits)
    filled = torch.where(is_real, x, estimates.view(x.shape))
    if not with_std:
        return filled
    return filled, std.view(x.shape).masked_fill(is_real, 0)


def _prepare(filler: GapFiller, features: int) -> None:
    """Size the state for this many features, which a trace cannot do."""
    if torch.compiler.is_dynamo_compiling():
        _prepare_trace(filler, features)
    elif torch.compiler.is_compiling():
        compiling.check_torch()
        compiling.check_exported_features(filler._layout, filler._buffers, features)
    else:
        filler._expect_features(features)
        if filler._like.dtype.itemsize < 4:
            filler._layout.check(filler._buffers)


@compiling.outside_trace
def _prepare_trace(filler: GapFiller, features: int) -> bool:
    compiling.check_torch()
    filler._expect_features(features)
    filler._diagnosis.mark_count_unknown()
    return True
