"""What `OPADMM` shares with the paper's baselines: a graph that follows running distances."""

from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torchgl._core import candidates as lists
from torchgl._core.checks import attributes, inputs
from torchgl._core.checks.inputs import Array
from torchgl._core.dispatch import compiling
from torchgl._core.graphs import Graph
from torchgl._core.options import check_size
from torchgl._core.pairs import Pairs
from torchgl._core.state.layout import Layout
from torchgl._core.streaming import StreamingLayer
from torchgl._smooth import graph_with_cost, legacy, quality, renumbering, state
from torchgl._smooth.gradient import SmoothRecorder
from torchgl._smooth.methods import pairs_of
from torchgl._smooth.options import SmoothOptions
from torchgl._smooth.quality import Quality
from torchgl._smooth.tensor import output, working_set

FOLLOWING_STEPS = 8  # with no readings, in which a graph in eval mode approaches that of its cost
TENSOR_STEPS = 5  # the same where a step is hundreds of operations


class SmoothLayer(StreamingLayer[SmoothOptions, Pairs]):
    """A layer with the buffers of `state.State`. `_method` names the solver."""

    z: Tensor
    v: Tensor
    lam: Tensor
    alpha: Tensor
    beta: Tensor
    _active: Tensor
    _live: Tensor
    _mean: Tensor
    _options_in_buffers = ("alpha", "beta")
    _wanted_degree: float | None = None  # `avg_degree` before `with_nodes` had to lower it

    def quality(self, cost: Array | None = None) -> Quality:
        """Measure how near the weights are to the minimiser.

        Args:
            cost: The cost that the steps were taken under, if any.

        Returns:
            A named tuple of the `objective`, the `residual` ‖Sw - v‖ and the duality `gap`. `w` is
            within √(gap / β) of the minimiser. All three cover the nodes that have something to
            learn from, and while one of those has no edge, two are infinite.
        """
        pairs = pairs_of(self._options, self._buffers)
        factor = None if cost is None else self._as_cost(cost, pairs).detach()
        return quality.measure(state.view(self._buffers), pairs.listed, factor)

    def __setattr__(self, name: str, value: Any) -> None:
        """A fixed α or β is an option, though a buffer holds it."""
        if name not in self._options_in_buffers or "_options" not in vars(self):
            return super().__setattr__(name, value)
        option = getattr(self._options, name)
        if isinstance(value, Tensor) and _may_replace(value, option):
            super().__setattr__(name, value)
        elif isinstance(value, Tensor) or value != option:  # a subclass may note its argument
            error = attributes.refusal(self, name, value)
            if option is not None:
                getattr(self, name).fill_(option)  # which `*=` has already changed
            raise error

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state if "_checkpoint" in state else legacy.pickle_state(state))

    def _accepted(
        self, saved: dict[str, Tensor], name: str, dtype: torch.dtype
    ) -> dict[str, Tensor]:
        return super()._accepted(legacy.upgraded(saved), name, dtype)

    def _repr_options(self) -> dict[str, object]:
        if_set = ("num_nodes", "num_streams", "avg_degree", "alpha", "beta", "rho", "tau1", "tau2")
        always = ("iterations", "forgetting", "debias", "standardize")
        values = {name: getattr(self._options, name) for name in if_set + always}
        return {name: value for name, value in values.items() if value is not None}

    def _describe(
        self, options: SmoothOptions, candidates: Array | None, dtype: torch.dtype
    ) -> Layout:
        n = options.num_nodes
        if options.renews:
            return state.describe(options, lists.ring(n, options.avg_degree))
        if candidates is not None:
            return state.describe(options, lists.given(candidates, n))
        pairs = (options.num_streams or 1) * (n * (n - 1) // 2)
        floats_in_tensors = 5 if options.avg_degree and options.tunes_steps else 20
        size = dtype.itemsize
        check_size(pairs, n, options.max_pairs, 2 * size + 2, floats_in_tensors * size)
        return state.describe(options, None)

    def _as_cost(self, cost: Array, pairs: Pairs) -> Tensor:
        if self._options.renews:
            raise ValueError(
                'expected no cost with candidates="auto", whose pairs keep changing; '
                "give a list of candidates"
            )
        return pairs.as_cost(cost, self.z, self._node_axes)

    def _recorder(self, pairs: Pairs, xs: Tensor, cost: Tensor | None) -> SmoothRecorder:
        return SmoothRecorder(state.view(self._buffers), self._options, pairs, xs, cost)

    def _crowding(self) -> str | None:
        if self._active.is_meta:
            return None
        if self._options.sparse != "padded" and not self._has_fixed_set():
            return None
        most = int(self._active.max())
        room = self._options.room
        if most <= room:
            return None
        uncompiled = " and do not compile the layer" if self._selector.traced else ""
        return (
            f"the graph has {most:,} edges, and tensors of fixed size have room for {room:,}, so "
            "the lightest are left out; raise avg_degree, remove stuck or copied nodes, or use "
            f"sparse=True{uncompiled}"
        )

    def _has_fixed_set(self) -> bool:
        """Whether steps are taken on a working set that cannot grow."""
        options = self._options
        if self._selector.takes_kernels(self) or self._is_hosted():
            return False
        if working_set.grows(options) and not self._selector.traced:
            return False
        pairs = pairs_of(options, self._buffers)
        return working_set.applies(options, pairs, working_set.fixed_room(options))

    def _connected(self) -> Tensor:
        return self._live

    def _renumbered(self, arguments: dict[str, Any], index: Tensor) -> Self:
        others = len(index) - 1
        wanted = arguments.get("avg_degree")
        if self._wanted_degree is not None:
            wanted = self._wanted_degree
        if wanted is not None:
            arguments["avg_degree"] = min(wanted, others)
        if arguments.get("tau1") is not None:  # its bound falls as the network grows
            arguments["tau1"] *= min((self.num_nodes - 1) / others, 1)
        layer = self._rebuilt(arguments)
        layer._wanted_degree = wanted
        renumbering.carry_over(layer._layout, self._buffers, layer._buffers, index)
        return layer

    def _graph_under(self, cost: Tensor, pairs: Pairs, in_eval: bool) -> Graph:
        if in_eval or cost.is_meta or torch.compiler.is_compiling():
            return self._following(cost, pairs)
        if self._options.check_input:
            cost = compiling.checked_cost(cost)
        s = state.view(self._buffers)
        w = graph_with_cost.weights(s, self._options, pairs, cost)
        return output.graph(s, self._options, pairs, w)

    def _following(self, cost: Tensor, pairs: Pairs) -> Graph:
        """The graph after steps with no readings, on a copy of the state. It reads no value."""
        buffers = {key: t.clone() for key, t in self._state_buffers().items()}
        cheap = self._options.rho is not None or self._selector.takes_kernels(self)
        steps = FOLLOWING_STEPS if cheap else TENSOR_STEPS
        every_row = replace(self._options, scan_period=steps)
        scratch = self._selector.build(every_row, buffers, pairs)
        nothing = self.w.new_full((steps, *self._mean.shape), torch.nan)
        samples = scratch.accept(inputs.Block(nothing, (*nothing.shape,)), cost.detach())
        scratch.update(samples[1:], cost.detach())
        graph = scratch.step(samples[:1], cost.detach())
        if not (cost.requires_grad and torch.is_grad_enabled()):
            return graph
        recorder = SmoothRecorder(state.view(buffers), self._options, pairs, nothing, cost)
        recorder.record(0, graph)
        return recorder.attach([graph])[0]


def _may_replace(buffer: Tensor, option: float | None) -> bool:
    """Whether this can be the buffer of α or β. torch's tools set copies, in any precision."""
    if isinstance(buffer, torch.nn.Parameter):
        return False
    if option is None or buffer.is_meta:
        return True
    return bool((buffer / option - 1).abs().max() < 1e-6)
