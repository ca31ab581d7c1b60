"""`candidates="auto"`: a sketch of each node's history, and the list renewed from it.

docs/scale.md gives the method. The search runs on the CPU, whatever the layer's device.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchgl import _search
from torchgl._fused import Fused
from torchgl._graphs import Graph
from torchgl._portable import Portable, distances

WIDTH, DECAY = 32, 0.75  # columns of the sketch; the share of its energy that one keeps when fed
PERIOD, EARLY_PERIOD, EARLY = 32, 8, 128  # steps between renewals, after and before step EARLY
CAUTION, PRIOR = (
    2.5,
    16,
)  # a new pair starts at this many times its estimate, as of this many samples
TYPICAL_START = 1.75  # that start over the true distance, as selection makes estimates low


def empty_sketch(like: Tensor) -> Tensor:
    """A row for each entry of `like`, and a last one for the energy in each column."""
    return like.new_zeros(len(like) + 1, WIDTH)


class Renewing:
    """A back end whose list of pairs, `ends`, changes in place between steps."""

    def __init__(self, inner: Fused | Portable, ends: Tensor, sketch: Tensor) -> None:
        self.inner, self.ends, self.sketch = inner, ends, sketch
        self.state, self.cfg = inner.state, inner.cfg
        self.exceeds, self.graph = inner.exceeds, inner.graph

    def step(self, xs: Tensor, limit: float, cost: Tensor | None) -> Graph:
        """`update`, then `graph`."""
        self.update(xs[:-1], limit, cost)
        self._prepare()
        graph = self.inner.step(xs[-1:], limit, cost)
        self._feed(xs[-1])
        return graph

    def update(self, xs: Tensor, limit: float, cost: Tensor | None) -> None:
        """Take a step for each of `xs`, [T, N, F]."""
        for x in xs:
            self._prepare()
            self.inner.update(x[None], limit, cost)
            self._feed(x)

    def _feed(self, sample: Tensor) -> None:
        """Add the sample, with random signs, to the next column."""
        s, step = self.state, int(self.state.steps)
        x, read = distances.as_taken(s, self.cfg, sample)
        if not read.any():
            return
        signs = np.random.default_rng(step).choice([-1, 1], x.shape[-1])
        y = (x * x.new_tensor(signs)).sum(-1)
        y = torch.where(read, y - y[read][:1001].median(), 0)  # or a common offset would cancel
        if not read.all():  # a gap would look like a distance, so the neighbours fill it
            edges = (s.w > 0).nonzero()[:, 0]
            ends, w = self.ends[:, edges], s.w[edges].repeat(2)
            row, col = ends.flatten(), ends.flip(0).flatten()
            total, weight = (torch.zeros_like(y).index_add_(0, row, w * t[col]) for t in (y, read))
            y = torch.where(read | (weight == 0), y, total / weight)
        column = self.sketch[:, step % WIDTH]
        column[:-1] = math.sqrt(DECAY) * column[:-1] + math.sqrt(1 - DECAY) * y
        column[-1] = DECAY * column[-1] + 1 - DECAY

    def _prepare(self) -> None:
        """Renew the list if that is due."""
        s, step = self.state, int(self.state.steps)
        if step % (PERIOD if step > EARLY else EARLY_PERIOD) or not self.sketch[-1].any():
            return
        sketch = self.sketch.cpu().numpy()
        points = sketch[:-1] / np.sqrt(sketch[-1].sum())
        w, z, counts = (t.cpu().numpy() for t in (s.w, s.z, s.partial))
        prior = min(PRIOR, step // 8)
        fair = z / (1 + (TYPICAL_START - 1) * prior / np.maximum(counts, prior))
        ends, origin, estimates = _search.propose(
            self.ends.cpu().numpy(), fair, w > 0, points, self.cfg.avg_degree, step
        )
        starts = [(s.w, w, 0), (s.z, z, CAUTION * estimates), (s.partial, counts, prior)]
        for buffer, old, start in starts:
            new = np.broadcast_to(start, len(estimates)).astype(old.dtype)
            buffer.copy_(torch.from_numpy(np.concatenate([old, new])[origin]))
        self.ends.copy_(torch.from_numpy(ends))
