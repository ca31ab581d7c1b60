"""Random sequences of public calls, against a plain model of what a layer has been told."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch

from tests.helpers import dense

pytestmark = pytest.mark.filterwarnings("ignore:(the graph is empty|no edges at)")
FORGETTING = 0.05


class Run:
    """A layer, and the list of samples that it should have learned from."""

    def __init__(self, kind, rng):
        self.kind, self.rng, self.past = kind, rng, np.empty((0, 5, rng.integers(1, 3)))
        self.layer = kind(5, forgetting=FORGETTING)

    def samples(self, steps):
        xs = self.rng.normal(size=(steps, *self.past.shape[1:])).astype(np.float32)
        is_gap = self.rng.random(xs.shape) < self.rng.choice([0, 0, 0.2, 1])
        return np.where(is_gap.any(-1, keepdims=True), np.nan, xs)

    def told(self, xs, always=False):
        if always or self.layer.training or self.layer.track_in_eval:
            self.past = np.concatenate([self.past, xs])

    def step(self):
        cost = self.kind.cost(self.layer.num_nodes).requires_grad_()
        graph = self.layer((xs := self.samples(1))[0], cost if self.rng.random() < 0.3 else None)
        if graph[1].requires_grad:
            graph[1].sum().backward()
        self.told(xs)

    def scan(self):
        with torch.inference_mode(bool(self.rng.integers(2))):
            self.layer.scan(np.ma.masked_invalid(xs := self.samples(self.rng.integers(4))))
        self.told(xs)

    def update(self):
        self.layer.update(torch.from_numpy(xs := self.samples(self.rng.integers(8))))
        self.told(xs, always=True)

    def change_mode(self):
        self.layer.train(bool(self.rng.integers(2))).track_in_eval = bool(self.rng.integers(2))

    def cast(self):
        self.layer.to([torch.float16, torch.float32, torch.float64][self.rng.integers(3)])

    def duplicate(self):
        original = self.layer
        self.layer = (
            copy.deepcopy(original)
            if self.rng.integers(2)
            else pickle.loads(pickle.dumps(original))
        )
        original.update(self.samples(2))

    def save_and_load(self):
        torch.save(self.layer.state_dict(), file := io.BytesIO())
        self.layer = self.kind(self.layer.num_nodes, forgetting=FORGETTING)
        state = torch.load(io.BytesIO(file.getvalue()))
        self.layer.load_state_dict(state, assign=bool(self.rng.integers(2)))

    def with_nodes(self):
        pool = [*range(self.layer.num_nodes), -1, -1]
        index = self.rng.permutation(pool)[: self.rng.integers(2, 7)]
        self.layer = self.layer.with_nodes(index)
        self.past = np.where(index[:, None] < 0, np.nan, self.past[:, index])

    def reset(self):
        if self.rng.random() < 0.3:
            self.layer.reset_state()
            self.past = np.empty((0, self.layer.num_nodes, self.rng.integers(1, 3)))

    def refused(self):
        xs = self.samples(3)
        xs[2, 0] = np.inf
        with pytest.raises(ValueError, match="expected"):
            self.layer.update(
                *[(xs,), (xs[:2, 1:],), (xs[:2], -self.kind.cost(len(xs[0])))][self.rng.integers(3)]
            )

    def check(self):
        edge_index, edge_weight = self.layer.graph()
        assert (edge_weight.isfinite() & (edge_weight > 0)).all()
        assert (edge_index[0] != edge_index[1]).all()
        n = self.layer.num_nodes
        if self.kind.statistic == "z":
            *_, z = np.full(n * (n - 1) // 2, np.inf), *dense.distances(self.past, FORGETTING)
            np.testing.assert_allclose(self.layer.z, z, rtol=1e-4, atol=1e-6)
        elif self.kind.directed and self.past.shape[-1] == 1:
            residuals = dense.detrended(self.past[..., 0], 12)
            gram, cross, _ = dense.moments(residuals, 1, FORGETTING)
            np.testing.assert_allclose(self.layer._gram, gram, rtol=1e-4, atol=1e-4)
            np.testing.assert_allclose(self.layer._cross, cross, rtol=1e-4, atol=1e-4)
        assert int(self.layer._steps) == len(self.past)


CALLS = [Run.step, Run.step, Run.scan, Run.update, Run.change_mode, Run.cast, Run.duplicate]
CALLS += [Run.save_and_load, Run.with_nodes, Run.reset, Run.refused]


@pytest.mark.parametrize("seed", range(6))
def test_a_layer_knows_what_it_was_told_and_nothing_else(monkeypatch, any_kind, seed):
    monkeypatch.setenv("TORCHGL_BACKEND", any_kind.backend)
    run = Run(any_kind, np.random.default_rng(seed))
    for call in run.rng.choice(CALLS, 40):
        call(run)
        run.check()
