"""`candidates="auto"`: a sketch of each node's history, and the list renewed from it.

A sketch is 32 numbers, to one of which each sample is added with a random sign, so distances
between sketches estimate those between nodes over the last 128 steps or so. A renewal's search
proposes nodes whose sketches fall on the same sides of random planes, and nodes with a neighbour in
common. The nearest replace up to a third of the list. A proposal is chosen for a low estimate,
which is therefore likely too low, so it starts farther off and has to earn its edge.

Only a renewal reads from the device: its search runs on the CPU, and repeats bit for bit.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchgl._core import quantiles
from torchgl._core.dispatch import interrupts
from torchgl._core.dispatch.backend import Samples, Wrapper
from torchgl._core.graphs import Graph
from torchgl._core.state.layout import Buffers
from torchgl._smooth import candidate_search, state
from torchgl._smooth.options import SmoothOptions
from torchgl._smooth.tensor import overlap, samples
from torchgl._smooth.tensor.step import Smooth

DECAY = 0.75  # the share of its energy that a column of the sketch keeps when it is fed
PERIOD = 32  # steps between two renewals
EARLY_PERIOD = 8  # the same at the start
EARLY = 128  # steps that count as the start
START_FACTOR = 2.5  # a new pair starts at this many times its estimated distance
START_SAMPLES = 16  # the weight of that start
TYPICAL_START = 1.75  # that start over the true distance, as selection makes estimates low
MEDIAN_NODES = 1001  # the first that are read, whose median centres a sample


class AutoCandidates(Wrapper):
    """A back end whose list of pairs changes in place between steps."""

    options: SmoothOptions
    inner: Smooth

    def __init__(self, inner: Smooth, buffers: Buffers, may_read: bool) -> None:
        super().__init__(inner)
        self.may_read = may_read
        self.count = 0
        self.version = -1
        self.state = state.view(buffers)
        self.ends = buffers["_ends"]
        self.sketch = buffers["_sketch"]

    def update(self, xs: Samples, cost: Tensor | None) -> None:
        for t in range(len(xs)):
            self.step(xs[t : t + 1], cost, emit=False)

    def step(self, x: Samples, cost: Tensor | None, emit: bool = True) -> Graph:
        self.inner.compile_kernels()
        stale = self.may_read or self.steps._version != self.version  # as after a load or a reset
        step = int(self.steps) if stale and not self.steps.is_meta else self.count
        renewed = self._proposal(step)
        take_step = self.inner.step if emit else self.inner.update
        with interrupts.held():
            for buffer, new in renewed:
                buffer.copy_(torch.from_numpy(new))
            graph = take_step(x, cost)
            self._feed(torch.as_tensor(x[0], device=self.sketch.device), step + 1)
            self.count = step + 1
            self.version = self.steps._version
        return graph  # type: ignore[return-value]

    def _feed(self, sample: Tensor, step: int) -> None:
        """Add the sample, with random signs, to the next column."""
        x, has = samples.as_taken(self.state, self.options, sample)
        read = has.any(-1)
        if x.shape[-1] > 1:  # an absent feature tells nothing at its mean over the nodes
            x = x.where(has, overlap.spread(x, has, axis=0)[0])
        signs = np.random.default_rng(step).choice([-1, 1], x.shape[-1])
        y = x[:, 0] * int(signs[0]) if len(signs) == 1 else (x * x.new_tensor(signs)).sum(-1)
        some = y.where(read & (read.cumsum(0) <= MEDIAN_NODES), math.nan)
        centre = quantiles.lower_median(some)  # a common offset would cost the sketch its digits
        y = torch.where(read, y - centre, 0)
        complete = self.may_read and read.all()
        if not complete:  # a gap would look like a distance, so neighbours fill it
            ends = self.ends
            w = self.state.solver.w
            if self.may_read:
                ends, w = ends[:, w > 0], w[w > 0]
            row = ends.flatten()
            col = ends.flip(0).flatten()
            w = w.repeat(2)
            total = torch.zeros_like(y).index_add_(0, row, w * y[col])
            weight = torch.zeros_like(y).index_add_(0, row, w * read[col])
            y = torch.where(read | (weight == 0), y, total / weight)
        column = self.sketch[:, step % state.SKETCH_WIDTH]
        nodes = math.sqrt(DECAY) * column[:-1] + math.sqrt(1 - DECAY) * y
        energy = DECAY * column[-1:] + 1 - DECAY
        column.copy_(torch.cat([nodes, energy]).where(read.any(), column))

    def _proposal(self, step: int) -> list[tuple[Tensor, np.ndarray]]:
        """If a renewal is due, each buffer that it changes, with the new values."""
        period = PERIOD if step > EARLY else EARLY_PERIOD
        is_due = step > 0 and step % period == 0
        if not is_due or not self.sketch[-1].any():
            return []
        sketch = self.sketch.cpu().numpy()
        points = sketch[:-1] / np.sqrt(sketch[-1].sum())
        buffers = self.state.solver.w, self.state.distances.z, self.state.distances.pair_count
        old_values = [t.cpu().numpy() for t in buffers]
        w, z, counts = old_values
        prior = min(START_SAMPLES, step // 8)
        unbiased_z = z / (1 + (TYPICAL_START - 1) * prior / np.maximum(counts, prior))
        ends, origin, estimates = candidate_search.propose(
            self.ends.cpu().numpy(), unbiased_z, w > 0, points, self.options.avg_degree or 0, step
        )
        new_values = [
            np.concatenate([old, np.broadcast_to(start, len(estimates)).astype(old.dtype)])[origin]
            for old, start in zip(old_values, (0, START_FACTOR * estimates, prior), strict=True)
        ]
        return [*zip(buffers, new_values, strict=True), (self.ends, ends)]
