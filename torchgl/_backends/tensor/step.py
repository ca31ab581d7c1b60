"""One step of `OPADMM`: take the sample in, update z, tune, and iterate."""

from torch import Tensor

from torchgl._backends import interrupts
from torchgl._backends.constants import DUPLICATE
from torchgl._backends.protocol import Backend
from torchgl._backends.tensor import admm, distances, faults, rivals, samples, tuning
from torchgl._model import state
from torchgl._model.graphs import Graph
from torchgl._model.layout import Buffers, mapped
from torchgl._model.options import SmoothOptions
from torchgl._model.pairs import Pairs
from torchgl._model.state import State


class Smooth(Backend):
    """The tensor back end of `OPADMM` and the baselines."""

    options: SmoothOptions

    def __init__(self, options: SmoothOptions, buffers: Buffers, pairs: Pairs) -> None:
        super().__init__(options, buffers["w"].dtype, buffers["_steps"])
        self.state, self.pairs = state.view(buffers), pairs

    def update(self, xs: Tensor, cost: Tensor | None) -> None:
        s = self.state
        if self.options.num_streams:
            s = mapped(lambda t: t.transpose(0, 1) if t.dim() > 1 else t, s)
            xs, cost = xs.transpose(1, 2), None if cost is None else cost.T
        for t in range(xs.shape[0]):
            with interrupts.held():
                step(s, self.options, self.pairs, xs[t], cost)

    def graph(self) -> Graph:
        return self.pairs.graph(self.state.solver.w, bool(self.options.sparse))


def step(
    s: State[Tensor], options: SmoothOptions, pairs: Pairs, x: Tensor, cost: Tensor | None
) -> None:
    """Move the state on by the sample `x`."""
    x, read, total = samples.take(s, options, x)
    distances.observe(s.distances, options, pairs, x, read)
    z = s.distances.z if cost is None else distances.with_cost(s.distances.z, cost)
    if options.tunes:
        s.faults.used.add_(read)
        z = faults.hold_newcomers(s.faults.used, pairs, s.distances.z, z)
        typical = tuning.retune(s.solver, s.tuning, options, pairs, z)
    else:
        s.solver.live.logical_or_(read & (read.sum(0) > 1))
    for _ in range(options.iterations):
        iterate(s, options, pairs, z)
    s.solver.num_edges.copy_((s.solver.w > 0).sum(0))
    if options.avg_degree is not None:
        faults.count_repeats(s.faults, pairs, s.solver.w, total)
        faults.count_edges(s, options, pairs, (s.solver.w > 0) & (z > DUPLICATE * typical))


def iterate(s: State[Tensor], options: SmoothOptions, pairs: Pairs, z: Tensor) -> None:
    """Run one iteration of the solver that the options name."""
    if options.method == "OnlinePG":
        rivals.primal(s.solver, pairs, z)
    elif options.method == "OnlineDPG":
        rivals.dual(s.solver, pairs, z)
    elif options.rho is not None:
        admm.iterate(s.solver, pairs, z, options.rho, options.tau1, options.tau2)
    else:
        k = s.tuning.edge_bound
        admm.iterate(s.solver, pairs, z, *tuning.step_sizes(s.solver, k, pairs))
        tuning.bound_edges(k, pairs, s.solver.w)
