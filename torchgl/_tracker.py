"""What the layer and the baselines share: taking samples in, and handing graphs out."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgl import _inputs, _quality, _ranks, _settings, _state
from torchgl._fused import Fused
from torchgl._graphs import Graph, cast_weights
from torchgl._portable import Pairs, Portable, make_pairs
from torchgl._renewal import Renewing
from torchgl._stateful import Stateful
from torchgl._tape import Tape

Array = Tensor | np.ndarray
Backend = Fused | Portable | Renewing
SETTLING_STEPS = 8  # that the solver gets to follow a cost in eval mode


class _Call(NamedTuple):
    """Checked and detached input, and the back end for it."""

    backend: Backend
    samples: Tensor
    limit: float  # on the size of a reading
    cost: Tensor | None
    own: range  # the samples that came from this rank


class Tracker(Stateful):
    """A graph that follows running distances. `cfg.method` names the solver."""

    _fuse = False  # whether to use the fused back end on the CPU
    _pool_ranks = False

    def __init__(
        self,
        cfg: _settings.Settings,
        sparse: bool,
        track_in_eval: bool,
        check_input: bool,
        device: torch.device | str | int | None,
        dtype: torch.dtype | None,
        max_pairs: float,
        given: Tensor | None,
    ) -> None:
        super().__init__(cfg, device, dtype, max_pairs, given)
        self.track_in_eval = track_in_eval
        self._sparse = sparse
        self._check_input = check_input

    def forward(self, x: Array, cost: Array | None = None) -> Graph:
        """Take one step on `x`, [N] or [N, F], and return `edge_index, edge_weight`.

        `cost` is a positive factor on each pair's distance, in the order of `z`. Gradients reach
        it and `x`. In eval mode the state is left alone, unless `track_in_eval` is set.
        """
        if cost is None and (graph := self._plain_step(x)):
            return graph
        return self._scan(x, cost, block=False)[0]

    def scan(self, xs: Array, cost: Array | None = None) -> list[Graph]:
        """`forward` on each step of `xs`, [T, N] or [T, N, F]: T graphs, each of its own past."""
        return self._scan(xs, cost, block=True)

    def update(self, xs: Array, cost: Array | None = None) -> None:
        """Take T steps on `xs`, [T, N] or [T, N, F], in train or eval mode."""
        if self._cfg.renews and torch.compiler.is_compiling():
            from torchgl import _compiled

            _compiled.eagerly(self.update, xs, cost)
            return
        backend, samples, limit, factor, _ = self._admit(*self._convert(xs, cost, block=True))
        if len(samples):
            backend.update(samples, limit, factor)

    def graph(self) -> Graph:
        """Return the current `edge_index, edge_weight`, in the layer's dtype, with no step."""
        self._prepare_trace(None)
        backend = self._backend()
        return backend.graph() if self._sparse else self._portable(backend.state).dense_graph()

    def quality(self, cost: Array | None = None) -> _quality.Quality:
        """Return the current graph's `objective`, `residual` and duality `gap`, under `cost`."""
        factor = None if cost is None else _inputs.as_cost(cost, self.z).detach()
        return _quality.measure(self._state(), self._list(), factor)

    def extra_repr(self) -> str:
        cfg = self._cfg
        numbers = ("num_streams", "avg_degree", "alpha", "beta", "rho", "tau1", "tau2")
        shown = [f"{name}={getattr(cfg, name):g}" for name in numbers if getattr(cfg, name)]
        return (
            f"num_nodes={cfg.num_nodes}, {', '.join(shown)}, iterations={cfg.iterations}, "
            f"forgetting={cfg.forgetting:g}, debias={cfg.debias}, standardize={cfg.standardize}, "
            f"sparse={self._sparse}, track_in_eval={self.track_in_eval}, "
            f"check_input={self._check_input}"
            + (
                f", candidates={'auto' if cfg.renews else cfg.candidates!r}"
                if cfg.candidates
                else ""
            )
            + ", robust=True" * cfg.robust
            + ", pool_ranks=True" * self._pool_ranks
        )

    def _plain_step(self, x: Array) -> Graph | None:
        """The common step, or None for any other. The general way is slow beside a small step."""
        cfg, fused = self._cfg, None if torch.compiler.is_compiling() else self._fused
        if not (fused and self._sparse and self._fuse and (self.training or self.track_in_eval)):
            return None
        if cfg.num_streams or cfg.renews or self._pool_ranks or type(x) is not Tensor:
            return None
        if x.requires_grad or not x.is_cpu or x.dtype != fused.state.z.dtype:
            return None
        self._refresh()
        return fused.plain_step(x.numpy()) if self._fused else None

    def _scan(self, x: Array, factor: Array | None, block: bool) -> list[Graph]:
        if self._cfg.renews and torch.compiler.is_compiling():
            from torchgl import _compiled

            return _compiled.eagerly(self._scan, x, factor, block)  # type: ignore[no-any-return]
        xs, cost = self._convert(x, factor, block)
        if self.training or self.track_in_eval:
            graphs = self._track(self._admit(xs, cost), xs, cost)
        elif cost is None:
            graphs = [self.graph() for _ in xs]
        else:
            edge_index, edge_weight = self._settle(cost)
            graphs = [(edge_index.clone(), edge_weight.clone()) for _ in xs]
        return [(edge_index, cast_weights(edge_weight, xs)) for edge_index, edge_weight in graphs]

    def _settle(self, cost: Tensor) -> Graph:
        """The graph under `cost`, from steps with no readings on a copy of the state."""
        nothing = self.w.new_full((SETTLING_STEPS, *self._mean.shape), torch.nan)
        call = self._admit(nothing, cost, pool=False)
        backend = self._backend_on(_state.State._make(t.clone() for t in call.backend.state))
        call = call._replace(backend=backend, own=call.own[-1:])
        return self._track(call, nothing, cost)[0]

    def _track(self, call: _Call, xs: Tensor, cost: Tensor | None) -> list[Graph]:
        """Take all the steps, and give the graph after each of this rank's own."""
        backend, samples, limit, factor, own = call
        learns = xs.requires_grad or (cost is not None and cost.requires_grad)
        tape = (
            Tape(backend.state, self._cfg, self._list(), cost)
            if learns and torch.is_grad_enabled()
            else None
        )
        graphs, start, total = [], 0, samples.shape[0]
        for t, last in enumerate(own):
            block, start = samples[start : last + 1] if total > 1 else samples, last + 1
            if self._sparse:
                graphs.append(backend.step(block, limit, factor))
            else:
                backend.update(block, limit, factor)
                graphs.append(self._portable(backend.state).dense_graph())
            if tape is not None:
                tape.record(graphs[-1], xs[t] if xs.requires_grad else None)
        if start < total:
            backend.update(samples[start:], limit, factor)
        return tape.attach(graphs) if tape is not None and graphs else graphs

    def _convert(self, x: Array, cost: Array | None, block: bool) -> tuple[Tensor, Tensor | None]:
        xs = _inputs.as_samples(x, self._cfg, block)
        self._prepare_trace(xs.shape[-1])
        z = self.z
        _inputs.check_device("input", xs, z.device)
        if cost is not None and self._cfg.renews:
            raise ValueError(
                'expected no cost with candidates="auto", whose pairs keep changing; '
                "give a list of candidates"
            )
        return xs, None if cost is None else _inputs.as_cost(cost, z)

    def _prepare_trace(self, features: int | None) -> None:
        """To be called before a trace reads any buffer."""
        if torch.compiler.is_compiling():
            from torchgl import _compiled

            _compiled.prepare(self, features)

    def _admit(self, xs: Tensor, cost: Tensor | None, pool: bool = True) -> _Call:
        """Make the last checks, and all that reads values back from the device."""
        dtype, features, tracing = self.z.dtype, xs.shape[-1], torch.compiler.is_compiling()
        backend, limit = self._backend(), _state.largest_reading(dtype, features)
        xs, own = xs.detach() if xs.requires_grad else xs, range(xs.shape[0])
        cost = None if cost is None else cost.detach()
        if pool and self._pool_ranks:
            xs, own = _ranks.pool(xs.to(dtype), self._steps, self._check_input and not tracing)
        samples = (xs if xs.dtype == dtype else xs.to(dtype)).contiguous()
        if self._check_input and tracing:
            from torchgl import _compiled

            samples = _compiled.checked(xs, cost, dtype, self._steps)
        elif self._check_input:
            if backend.exceeds(samples, limit):
                _inputs.check_readings(xs, dtype, self._steps)
            if cost is not None:
                _inputs.check_cost(cost)
        if own and self._expect_features(features):
            backend = self._backend()
        return _Call(backend, samples, limit, cost, own)

    def _expect_features(self, features: int) -> bool:
        """Size the running statistics for a first sample. Say whether they changed."""
        if not (self._cfg.standardize or self._cfg.robust) or features == self._mean.shape[-1]:
            return False
        if self._has_statistics():
            raise ValueError(
                f"expected F = {self._mean.shape[-1]} features a node, as in the samples "
                f"seen so far, got {features}; reset_state() starts afresh"
            )
        self._size_statistics(features)
        return True

    def _backend(self) -> Backend:
        if torch.compiler.is_compiling():
            return self._backend_on(self._state())
        self._refresh()
        backend = self._fused if self._fuse and self._fused else self._backend_on(self._state())
        if isinstance(backend, Fused) and self._fused is None:
            self._fused = backend
        return Renewing(backend, self._ends, self._sketch) if self._cfg.renews else backend

    def _backend_on(self, state: _state.State[Tensor]) -> Fused | Portable:
        if not (self._fuse and self.w.is_cpu):
            return self._portable(state)
        if torch.compiler.is_compiling():
            from torchgl import _compiled

            return _compiled.FusedInTrace(state, self._cfg, self._made_pairs(), self._list())
        return Fused(state, self._cfg, self._list())

    def _portable(self, state: _state.State[Tensor]) -> Portable:
        return Portable(state, self._cfg, self._made_pairs())

    def _made_pairs(self) -> Pairs:
        if self._pairs is None or self._pairs.row.device != self.w.device:
            self._pairs = make_pairs(self.num_nodes, self._list(), self.w.device)
        return self._pairs
