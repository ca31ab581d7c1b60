"""The filler is a module like the layers."""

import copy
import io
import pickle
import re

import lightning
import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader

from tests.conformance.test_cuda_rules import Deterministic
from tests.helpers.kinds import compiles
from tests.helpers.models import make_trainer
from tests.helpers.streams import assert_state, snapshot, stream
from torchgl import OPADMM, GapFiller

XS = stream(100, 6, 2, missing=0.1, dtype=torch.float32)
GRAPH = (1 - torch.eye(6)).nonzero().T, torch.linspace(0.1, 1, 30)


def used(**options):
    filler = GapFiller(6, **options)
    filler.scan(XS[:70], GRAPH)
    return filler


def through_a_file(filler):
    file, new = io.BytesIO(), GapFiller(6)
    torch.save(filler.state_dict(), file)
    new.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return new


@pytest.mark.parametrize("size", [1, 7, 16])
def test_a_block_equals_its_steps_and_leaves_its_input_alone(size):
    whole, parts, xs = GapFiller(6), GapFiller(6), XS.clone()
    xs[:, 0], xs[:50, 1], xs[40:75, 2] = torch.nan, torch.nan, torch.nan
    given = xs.clone()
    filled = torch.cat([parts.scan(part, [GRAPH] * len(part)) for part in xs.split(size)])
    torch.testing.assert_close(filled, whole.scan(xs, GRAPH), rtol=0, atol=1e-3)
    torch.testing.assert_close(xs, given, equal_nan=True)


@pytest.mark.parametrize(
    "saved", [through_a_file, copy.deepcopy, lambda filler: pickle.loads(pickle.dumps(filler))]
)
def test_a_saved_filler_goes_on_bit_for_bit(saved):
    filler = used()
    twin = saved(filler)
    assert torch.equal(filler.scan(XS[70:], GRAPH), twin.scan(XS[70:], GRAPH))
    assert_state(twin, snapshot(filler))


def test_a_checkpoint_that_does_not_fit_is_refused():
    damaged = used().state_dict()
    damaged["_moments"][0, 0] = torch.nan
    for state, message in [
        (GapFiller(7).state_dict(), "num_nodes=6, got num_nodes=7"),
        (OPADMM(6).state_dict(), "GapFiller, got the solver OPADMM"),
        (damaged, "the state is damaged"),
    ]:
        with pytest.raises(RuntimeError, match=message):
            GapFiller(6).load_state_dict(state)


def test_a_reset_forgets_everything_and_lets_the_features_change():
    filler = used()
    with pytest.raises(ValueError, match="expected F = 2"):
        filler(XS[0, :, 0], *GRAPH)
    filler.reset_state()
    assert torch.equal(filler.scan(XS[..., 0], GRAPH), GapFiller(6).scan(XS[..., 0], GRAPH))


def test_eval_mode_leaves_the_state_alone_unless_it_tracks():
    frozen, before = used().eval(), snapshot(used())
    filled = frozen.scan(XS[70:], GRAPH)
    assert_state(frozen, before)
    for t in (70, 99):
        torch.testing.assert_close(filled[t - 70], used()(XS[t], *GRAPH))
    tracking = used(track_in_eval=True).eval()
    with torch.inference_mode():
        assert torch.equal(tracking.scan(XS[70:], GRAPH), used().scan(XS[70:], GRAPH))
    with pytest.warns(UserWarning, match="the filler has seen no samples"):
        assert GapFiller(6).eval()(XS[0], *GRAPH).isfinite().all()


def test_casts_and_autocast_keep_the_state_precise():
    expected = used().scan(XS[70:], GRAPH)
    assert torch.equal(used().half().scan(XS[70:], GRAPH), expected)
    with torch.autocast("cpu", torch.bfloat16), Deterministic():
        assert torch.equal(used().scan(XS[70:], GRAPH), expected)
    double = used().double()
    assert double.state_dict()["_moments"].dtype == torch.float64
    torch.testing.assert_close(double.scan(XS[70:], GRAPH), expected, rtol=0, atol=1e-3)


def test_it_reads_nothing_back_from_a_device():
    filler = GapFiller(6, check_input=False).to("meta")
    assert filler.scan(XS[:3].to("meta"), [t.to("meta") for t in GRAPH]).shape == (3, 6, 2)


def test_nodes_keep_what_was_learned_of_them():
    order = torch.tensor([3, 1, 5, 0, 2, 4])
    moved = used().with_nodes(order).scan(XS[70:, order], (order.argsort()[GRAPH[0]], GRAPH[1]))
    torch.testing.assert_close(moved, used().scan(XS[70:], GRAPH)[:, order], rtol=0, atol=1e-3)
    grown = used().with_nodes([*range(6), -1])
    filled = grown(torch.cat([XS[70], torch.full((1, 2), torch.nan)]), *GRAPH)
    torch.testing.assert_close(filled[6], filled[:6].quantile(0.5, 0))


@pytest.mark.parametrize(
    ("xs", "graphs", "error", "message"),
    [
        (XS[:2, :5], GRAPH, ValueError, "shape [T, 6] or [T, 6, F]"),
        (XS[:3], [GRAPH] * 2, ValueError, "a graph for each of 3 steps, got 2"),
        (XS[:2], GRAPH[0], TypeError, "or one such pair, got Tensor"),
        (XS[:2], [GRAPH, (GRAPH[0] + 1, None)], ValueError, "nodes 0 to 5, got 6"),
        (XS[:2], (GRAPH[0] - 1, None), ValueError, "nodes 0 to 5, got -1"),
        (XS[:2], (GRAPH[0].T, None), ValueError, "integers, [2, E]"),
        (XS[:2], (GRAPH[0], GRAPH[1][1:]), ValueError, "edge_weight of shape [30]"),
        (XS[:2], (GRAPH[0], GRAPH[1] / 0), ValueError, "finite weights, got inf at edge 0"),
        (XS[:2], (GRAPH[0].to("meta"), None), ValueError, "device, cpu, got meta"),
        (XS.index_fill(0, torch.tensor(50), torch.inf), GRAPH, ValueError, "in step 50"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(xs, graphs, error, message):
    filler = used()
    with pytest.raises(error, match=re.escape(message)):
        filler.scan(xs, graphs)
    assert_state(filler, snapshot(used()))


def test_an_unchecked_infinity_is_filled():
    filled = GapFiller(6, check_input=False).scan(XS.nan_to_num(torch.inf), GRAPH)
    assert torch.equal(filled, GapFiller(6).scan(XS, GRAPH))


def test_tables_are_taken_and_their_order_is_watched():
    table, filler = pd.DataFrame(XS[..., 0].numpy(), columns=list("abcdef")), GapFiller(6)
    assert torch.equal(filler.scan(table, GRAPH), GapFiller(6).scan(XS[..., 0], GRAPH))
    with pytest.warns(UserWarning, match="'b' from 1 to 0, 'a' from 0 to 1"):
        filler(table[list("bacdef")].iloc[0], *GRAPH)


@compiles
@pytest.mark.slow
def test_it_compiles_once_and_exports():
    filler, plain = GapFiller(6), GapFiller(6)
    compiled = torch.compile(filler, fullgraph=True)
    compiled(XS[0], *GRAPH)
    plain(XS[0], *GRAPH)
    with torch.compiler.set_stance("fail_on_recompile"):
        for x in XS[1:50]:
            assert torch.equal(compiled(x, *GRAPH), plain(x, *GRAPH))
    for edges, x in enumerate(XS[50:55].clone().requires_grad_(), 20):
        graph = GRAPH[0][:, :edges], GRAPH[1][:edges]
        filled = compiled(x, *graph)
        assert torch.equal(filled, plain(x, *graph))
        assert torch.equal(torch.autograd.grad(filled.sum(), x)[0], 1.0 - x.isnan().float())
    program = torch.export.export(filler, (XS[0], *GRAPH)).module()
    for x in XS[55:]:
        assert torch.equal(program(x, *GRAPH), plain(x, *GRAPH))


@pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec)")
def test_the_callback_restarts_it_and_lets_it_track_in_validation():
    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.filler, self.linear, self.filled = GapFiller(6), torch.nn.Linear(2, 1), []

        def training_step(self, xs):
            self.filled.append(self.filler.scan(xs, GRAPH))
            return self.linear(self.filled[-1]).sum()

        validation_step = training_step

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters())

    model = Model()
    make_trainer(max_epochs=2).fit(model, DataLoader(XS[:70], 70), DataLoader(XS[70:], 30))
    expected = GapFiller(6).scan(XS, GRAPH)
    torch.testing.assert_close(torch.cat(model.filled), expected.repeat(2, 1, 1), rtol=0, atol=1e-3)
    assert_state(model.filler, snapshot(used()))
