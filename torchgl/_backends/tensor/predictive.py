"""One step of `PredictiveGraph`: update the moments, and solve a share of the rows afresh."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from torchgl._backends import interrupts
from torchgl._backends.protocol import Backend, Samples
from torchgl._backends.tensor import moments, regression
from torchgl._model import predictive
from torchgl._model.graphs import Graph
from torchgl._model.layout import Buffers
from torchgl._model.options import PredictiveOptions
from torchgl._model.ranges import least_distance
from torchgl._model.sources import Sources

PERIOD = 32  # steps, at most, between two solutions of a row
STEP_ROWS, STEP_ENTRIES = 128, 2**15  # a small network has its rows solved more often, up to these
CHUNK = 2**17  # entries of the rows that are solved together, to stay in the cache
PIECE, PIECE_WORK = 256, 2**32  # samples, and products, between two chances for an interrupt
PIECE_ENTRIES = 2**24  # of the copies that a list takes of its sources' readings


class Predictive(Backend):
    """The tensor back end of `PredictiveGraph`."""

    options: PredictiveOptions

    def __init__(self, options: PredictiveOptions, buffers: Buffers, sources: Sources) -> None:
        super().__init__(options, buffers["w"].dtype, buffers["_steps"])
        self.state, self.sources = predictive.view(buffers), sources
        n = options.num_nodes
        self.share = min(n, max(-(-n // PERIOD), min(STEP_ROWS, STEP_ENTRIES // sources.width)))

    def update(self, xs: Samples, cost: Tensor | None) -> None:
        """A block has its rows solved once, on its last moments, if their turn came within it."""
        s, n, steps = self.state, self.options.num_nodes, xs.shape[0]
        xs = xs.transpose(0, 1) if self.options.num_streams else xs[None]
        work = s.moments.cross.numel() * xs.shape[-1]
        piece = (PIECE_WORK if self.sources.listed is None else PIECE_ENTRIES) // work
        piece, due = max(min(piece, PIECE), 1), min(steps * self.share, n)
        for start in range(0, steps, piece):
            with interrupts.held(), full_precision(xs):
                moments.observe(s, self.options, self.sources, xs[:, start : start + piece])
                if steps == 1 or self.share == n:
                    self.solve(self._last_rows(self.share), cost)
        if steps > 1 and self.share < n:
            self.solve(self._last_rows(due), cost)

    def graph(self) -> Graph:
        return self.sources.graph(*self.state.edges, self.options.sparse)

    def solve(self, nodes: Tensor, cost: Tensor | None) -> None:
        """Choose the sources of these nodes afresh, in every stream."""
        n, streams = self.options.num_nodes, self.options.num_streams
        if streams:
            firsts = torch.arange(0, streams * n, n, device=nodes.device)
            nodes = (firsts[:, None] + nodes).flatten()
        size = max(CHUNK // self.sources.width, 1) * (1 if nodes.is_cpu else 32)
        for start in range(0, nodes.shape[0], size):
            self._solve_rows(nodes[start : start + size], cost)

    def _solve_rows(self, rows: Tensor, cost: Tensor | None) -> None:
        edges, degree = self.state.edges, self.state.edges.w.shape[-1]
        with full_precision(rows):
            problems = regression.Rows(self.state.moments, self.options, self.sources, rows)
            solved = regression.solve(problems, cost, degree)
        with interrupts.held():
            for buffer, new in zip(edges, solved, strict=True):
                buffer.view(-1, degree).index_copy_(0, rows, new)

    def _last_rows(self, count: int) -> Tensor:
        """The nodes whose turn came last. Their sums are cleared of what would become denormal."""
        s, n = self.state, self.options.num_nodes
        turns = torch.arange(-count, 0, device=self.steps.device)
        nodes = (s.readings.steps[:1] * self.share + turns) % n
        for sums in s.moments:
            floor = least_distance(sums.dtype) * torch.finfo(sums.dtype).eps ** 0.5
            for part in nodes.split(max(CHUNK // self.sources.width, 1)):  # type: ignore[no-untyped-call]
                sums.index_copy_(1, part, sums.index_select(1, part).hardshrink(floor))
        return nodes


def full_precision(like: Tensor) -> AbstractContextManager[object]:
    """Autocast would take the products down to 16 bits."""
    kind = like.device.type
    if kind != "meta" and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()
