"""A third layer, made from `_core` alone: each node joins those that it is most correlated with.

CONTRIBUTING.md teaches from this file, and the conformance suite runs through it.
"""

from dataclasses import dataclass, replace

import torch

from torchgl._core import candidates as lists
from torchgl._core import compiling, conditioning, interrupts, nodes
from torchgl._core.arguments import integer
from torchgl._core.backend import Backend
from torchgl._core.inputs import usable_cost
from torchgl._core.layout import ENDS, STEPS, Buffer, Layout
from torchgl._core.method import Method
from torchgl._core.options import Options
from torchgl._core.pairs import Pairs
from torchgl._core.streaming import StreamingLayer


# 1. The options, beside those that every layer has.
@dataclass(frozen=True, kw_only=True)
class KNNOptions(Options):
    k: int = 4

    def checked(self):
        return replace(super().checked(), k=integer("k", self.k, least=1))


# 2. The buffers. B stands for the streams, N for the nodes, P for the pairs, F for the features.
BUFFERS = (
    STEPS,
    conditioning.BUFFER,
    Buffer("_count", "BN", torch.int64, least=0),
    Buffer("_mean", "BNF"),
    Buffer("_squares", "BN", least=0),  # faded sums of squared deviations
    Buffer("_products", "BP"),  # and of their products
    Buffer("w", "BP", least=0),
)


# 3. The back end: one step, in place, and the graph.
class KNNBackend(Backend):
    def __init__(self, options, buffers, pairs):
        super().__init__(options, buffers["w"].dtype, buffers["_steps"])
        self.buffers, self.pairs = buffers, pairs

    def update(self, xs, cost):
        for t in range(xs.shape[0]):
            with interrupts.held():
                self.observe(xs[t])
                self.buffers["w"].copy_(self.weights(cost))

    def observe(self, x):
        b, o = self.buffers, self.options
        x, read = conditioning.apply(b["_limits"], o, self.steps, x, conditioning.is_read(x))
        self.steps.add_(1)
        share = b["_count"].add_(read).clamp(min=1).to(x.dtype).reciprocal().clamp(min=o.forgetting)
        delta = torch.where(read[..., None], x - b["_mean"], 0)
        b["_mean"].add_(share[..., None] * delta)
        delta = delta * (1 - share[..., None]).sqrt()
        first, second = self.pairs.index()
        products = (delta[..., first, :] * delta[..., second, :]).sum(-1)
        b["_squares"].mul_(1 - o.forgetting).add_(delta.square().sum(-1))
        b["_products"].mul_(1 - o.forgetting).add_(products)

    def weights(self, cost):
        """Correlation over cost, for the pairs that are among the k best at both ends."""
        (first, second), squares = self.pairs.index(), self.buffers["_squares"]
        scale = torch.where(squares > 0, squares.rsqrt(), 0)
        score = (self.buffers["_products"] * scale[..., first] * scale[..., second]).abs()
        score = score if cost is None else score / usable_cost(cost)
        matrix = score.new_zeros(*squares.shape, squares.shape[-1])
        matrix[..., first, second] = matrix[..., second, first] = score
        least = matrix.topk(min(self.options.k, squares.shape[-1])).values[..., -1]
        return score * (score >= least[..., first].maximum(least[..., second]))

    def graph(self):
        w, o = self.buffers["w"], self.options
        edge_index, at = self.pairs.edges(w, o.sparse, room=-(-3 * o.k * o.num_nodes // 4))
        return edge_index, w.flatten()[at]


# 4. The gradient to the cost, if it is to be trained.
class KNNRecorder:
    def __init__(self, pairs, cost):
        self.pairs, self.cost = pairs, cost

    def record(self, t, graph):
        """The graph itself is all that this gradient needs."""

    def attach(self, graphs):
        n, attached = self.pairs.num_nodes, []
        for index, weight in graphs:
            at = index[0] // n * self.pairs.size + self.pairs.locate(*index % n)
            cost = usable_cost(self.cost.flatten()[at])
            attached.append((index, compiling.kept(weight) * (cost.detach() / cost)))
        return attached


# 5. The method, and the layer.
def pairs_of(options, buffers):
    return Pairs(options.num_nodes, buffers.get("_ends"), buffers["w"].device)


class RunningKNN(StreamingLayer):
    _method = Method("RunningKNN", 200, KNNOptions, pairs_of, KNNBackend)

    def __init__(
        self, num_nodes, *, candidates=None, track_in_eval=False, device=None, dtype=None, **options
    ):
        options = KNNOptions(num_nodes=num_nodes, **options)
        super().__init__(options, candidates, track_in_eval, device, dtype)

    def _describe(self, options, candidates, dtype):
        n = options.num_nodes
        listed = None if candidates is None else lists.given(candidates, n)
        sizes = {"N": n, "P": Pairs(n, listed, torch.device("cpu")).size}
        sizes["R"] = conditioning.num_rows(options, has_means=False)
        if options.num_streams:
            sizes["B"] = options.num_streams
        buffers = BUFFERS if listed is None else (*BUFFERS, ENDS)
        return Layout({"num_nodes": n}, buffers, sizes, ("_mean", "_limits"), listed)

    def _as_cost(self, cost, pairs):
        return pairs.as_cost(cost, self.w, self._node_axes)

    def _recorder(self, pairs, xs, cost):
        return None if cost is None else KNNRecorder(pairs, cost)

    def _connected(self):
        pairs = pairs_of(self._options, self._buffers)
        return pairs.degrees(self.w, axis=self.w.dim() - 1) > 0

    def _graph_under(self, cost, pairs, in_eval):
        cost = compiling.checked_cost(cost) if self._options.check_input else cost
        scratch = KNNBackend(self._options, self._state_buffers(), pairs)
        scratch.buffers["w"] = scratch.weights(cost.detach())
        return KNNRecorder(pairs, cost).attach([scratch.graph()])[0]

    def _renumbered(self, arguments, index):
        layer = self._rebuilt(arguments)
        ends = index[pairs_of(layer._options, layer._buffers).index().cpu()]
        origin = {"N": index, "P": nodes.origins(ends, self.candidates, self.num_nodes)}
        nodes.carry_over(layer._layout, self._buffers, layer._buffers, origin)
        return layer
