"""One step of `PredictiveGraph`: update the moments, and solve a share of the rows afresh."""

import math

import torch
from torch import Tensor

from torchgl._core import evidence
from torchgl._core.dispatch import interrupts
from torchgl._core.dispatch.backend import Backend, Samples
from torchgl._core.graphs import Graph
from torchgl._core.precision import full_precision, least_distance
from torchgl._core.state.layout import Buffers
from torchgl._predictive import state
from torchgl._predictive.constants import LACKED, MAX_GAP, SHORT_MEMORY
from torchgl._predictive.options import PredictiveOptions
from torchgl._predictive.sources import Sources
from torchgl._predictive.tensor import moments, regression

MAX_ROW_AGE = 32  # steps, at most, between two solutions of a row
# A small network has its rows solved more often, up to this many rows and entries a step.
STEP_ROWS = 128
STEP_ENTRIES = 2**15
CHUNK = 2**17  # entries of the rows that are solved together, to stay in the cache
DEVICE_CHUNKS = 32  # at once elsewhere than on the CPU, so that there are few launches
PIECE = 256  # samples between two chances for an interrupt
PIECE_WORK = 2**32  # products, likewise
PIECE_ENTRIES = 2**24  # of the copies that a list takes of its sources' readings


class Predictive(Backend):
    """The tensor back end of `PredictiveGraph`."""

    options: PredictiveOptions

    def __init__(self, options: PredictiveOptions, buffers: Buffers, sources: Sources) -> None:
        super().__init__(options, buffers["w"].dtype, buffers["_steps"])
        self.state = state.view(buffers)
        self.sources = sources
        n = options.num_nodes
        affordable = min(STEP_ROWS, STEP_ENTRIES // sources.width)
        self.rows_a_step = min(n, max(math.ceil(n / MAX_ROW_AGE), affordable))
        self.least_sum = least_distance(self.dtype) * torch.finfo(self.dtype).eps ** 0.5

    def update(self, xs: Samples, cost: Tensor | None) -> None:
        """A block has its rows solved once, on its last moments, if their turn came within it."""
        n = self.options.num_nodes
        steps = xs.shape[0]
        work = self.state.moments.cross.numel() * xs.shape[-1]
        budget = PIECE_WORK if self.sources.listed is None else PIECE_ENTRIES
        piece = max(min(budget // work, PIECE), 1)
        solves_each_piece = steps == 1 or self.rows_a_step == n
        due = min(steps * self.rows_a_step, n)
        for start in range(0, steps, piece):
            with interrupts.held(), full_precision(self.steps):
                self._observe(xs[start : start + piece])
                if solves_each_piece:
                    self.solve(self._last_rows(self.rows_a_step), cost)
        if steps > 1 and not solves_each_piece:
            self.solve(self._last_rows(due), cost)

    def graph(self) -> Graph:
        """An edge is lighter if either end has had few readings.

        If an end's readings are only a share f of the other's, their correlation comes out √f times
        too small. While both are being read, the edge is made up for most of that.
        """
        columns, w = self.state.edges
        weight = moments.real_readings(self.state)
        share = evidence.share(weight, weight.amax(1, keepdim=True))
        sources = self.sources.in_columns(columns)
        source_share = share.gather(1, sources.flatten(1)).view_as(w)
        w = w * source_share.minimum(share[..., None])

        lacked = self.state.readings.conditioning[:, :, LACKED].mean(-1)
        memory = self.state.centres.weight[:, 0] - lacked
        at_target = memory[..., None]
        at_source = memory.gather(1, sources.flatten(1)).view_as(w)
        ratio = at_target.maximum(at_source) / at_target.minimum(at_source).clamp(min=1)
        is_read = self.state.readings.age <= MAX_GAP
        both_read = is_read[..., None] & is_read.gather(1, sources.flatten(1)).view_as(w)
        w = w * (SHORT_MEMORY * ratio).clamp(min=1).sqrt().where(both_read, 1)
        return self.sources.graph(columns, w, self.options.sparse)

    def solve(self, nodes: Tensor, cost: Tensor | None) -> None:
        """Choose the sources of these nodes afresh, in every stream."""
        n, streams = self.options.num_nodes, self.options.num_streams
        if streams:
            firsts = torch.arange(0, streams * n, n, device=nodes.device)
            nodes = (firsts[:, None] + nodes).flatten()
        size = max(CHUNK // self.sources.width, 1)
        if not nodes.is_cpu:
            size *= DEVICE_CHUNKS
        for start in range(0, nodes.shape[0], size):
            self._solve_rows(nodes[start : start + size], cost)

    def systems(self) -> tuple[Tensor, Tensor]:
        """For each row, the matrix of its problem on its present sources, and its ridge."""
        columns = self.state.edges.columns.flatten(0, 1)
        everyone = torch.arange(len(columns), device=columns.device)
        with full_precision(columns):
            rows = regression.Regressions(self.state.moments, self.options, self.sources, everyone)
            return rows.restricted_to(columns).A, rows.ridge

    def _observe(self, xs: Samples) -> None:
        xs = xs.transpose(0, 1) if self.options.num_streams else xs[None]
        moments.observe(self.state, self.options, self.sources, xs)

    def _solve_rows(self, rows: Tensor, cost: Tensor | None) -> None:
        edges = self.state.edges
        degree = self.state.edges.w.shape[-1]
        with full_precision(rows):
            problems = regression.Regressions(self.state.moments, self.options, self.sources, rows)
            solved = regression.solve(problems, cost, degree)
        with interrupts.held():
            for buffer, new in zip(edges, solved, strict=True):
                buffer.view(-1, degree).index_copy_(0, rows, new)

    def _last_rows(self, count: int) -> Tensor:
        """The nodes whose turn came last. Their sums are cleared of what would become denormal."""
        s = self.state
        n = self.options.num_nodes
        turns = torch.arange(-count, 0, device=self.steps.device)
        nodes = (s.readings.steps[:1] * self.rows_a_step + turns) % n
        for sums in s.moments:
            for part in torch.split(nodes, max(CHUNK // self.sources.width, 1)):
                sums.index_copy_(1, part, sums.index_select(1, part).hardshrink(self.least_sum))
        return nodes
