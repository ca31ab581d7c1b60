"""The Lightning callback."""

from types import SimpleNamespace
from unittest import mock

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from torch.optim.swa_utils import get_ema_avg_fn
from torch.utils.data import DataLoader, IterableDataset

from tests.helpers.kinds import CLASSES, compiles
from tests.helpers.models import Model, make_trainer
from tests.helpers.streams import assert_state, snapshot, stream
from torchgl.lightning import StreamCallback

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(many workers|LeafSpec|not resumable|not empty|Be aware)"
)
XS = stream(28, 10, missing=0.05, dtype=torch.float32)
TRAIN, LATER = DataLoader(XS[:16], 4), DataLoader(XS[16:], 4)


class Unsized(IterableDataset):
    def __iter__(self):
        return iter(XS[:16])


class Resumable:
    position = 0

    def __len__(self):
        return 4

    def __iter__(self):
        self.position %= 4
        while self.position < 4:
            self.position += 1
            yield XS[4 * self.position - 4 : 4 * self.position]

    def state_dict(self):
        return {"position": self.position % 4}

    def load_state_dict(self, state):
        self.position = state["position"]


@pytest.mark.parametrize("inference_mode", [True, False])
def test_evaluation_tracks_onward_and_each_epoch_starts_clean(each_class, inference_mode):
    model = Model(0, each_class)
    trainer = make_trainer(max_epochs=2, num_sanity_val_steps=1, inference_mode=inference_mode)
    trainer.fit(model, TRAIN, LATER)
    trainer.test(model, LATER, verbose=False)
    trainer.predict(model, LATER)

    layer = Model(0, each_class).layer
    sanity = layer.scan(XS[16:20])
    layer.reset_state()
    training, trained, later = layer.scan(XS[:16]), snapshot(layer), layer.scan(XS[16:])
    torch.testing.assert_close(model.graphs, sanity + 2 * (training + later) + 2 * later)
    assert_state(model.layer, trained)
    assert not model.layer.track_in_eval


def test_a_failure_or_a_checkpoint_in_validation_keeps_the_training_state(tmp_path):
    def interrupt(trainer, *_):
        trainer.save_checkpoint(tmp_path / "mid.ckpt")
        raise OSError("the disk is full")

    model, expected = Model(), Model()
    make_trainer(max_epochs=1, limit_val_batches=0).fit(expected, TRAIN, LATER)
    with pytest.raises(OSError, match="disk"):
        make_trainer(LambdaCallback(on_validation_batch_end=interrupt)).fit(model, TRAIN, LATER)
    assert_state(model, snapshot(expected))
    assert_state(Model.load_from_checkpoint(tmp_path / "mid.ckpt"), snapshot(expected))


@pytest.mark.parametrize(
    "loader",
    [lambda: TRAIN, lambda: DataLoader(Unsized(), 4), Resumable],
    ids=["plain", "unsized", "resumable"],
)
@pytest.mark.parametrize(
    ("when", "options", "count"),
    [
        ({"every_n_train_steps": 1}, {}, 8),
        ({"every_n_train_steps": 1}, {"limit_val_batches": 0}, 8),
        ({"save_on_train_epoch_end": False}, {"val_check_interval": 2}, 4),
        ({"save_on_train_epoch_end": True}, {}, 2),
    ],
    ids=["batch", "batch, no validation", "validation", "epoch"],
)
@pytest.mark.slow
def test_a_run_resumed_anywhere_equals_an_unbroken_one(tmp_path, loader, when, options, count):
    unbroken, saver = Model(), ModelCheckpoint(tmp_path, "{step:02}", save_top_k=-1, **when)
    make_trainer(saver, max_epochs=3, **options).fit(unbroken, loader(), LATER)
    assert unbroken.cost.pair.any()
    paths = sorted(tmp_path.iterdir())[:count]
    assert len(paths) == count
    if "every_n_train_steps" in when and isinstance(getattr(loader(), "dataset", None), Unsized):
        del paths[3::4]  # after the last batch of a loader with no length, Lightning loses an epoch
    for path in paths:
        resumed = Model()
        make_trainer(max_epochs=3, **options).fit(resumed, loader(), LATER, ckpt_path=path)
        assert_state(resumed, snapshot(unbroken))


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
def test_precision(each_class, precision):
    model, layer = Model(kind=each_class), Model(kind=each_class).layer
    trainer = make_trainer(max_epochs=2, precision=precision)
    trainer.fit(model, TRAIN, LATER)
    trainer.test(model, LATER, verbose=False)
    layer.update(XS[:16].bfloat16() if precision == "bf16-true" else XS[:16])
    assert model.layer.w.dtype == (torch.float64 if precision == "64-true" else torch.float32)
    name = each_class.statistic
    torch.testing.assert_close(getattr(model.layer, name).float(), getattr(layer, name))
    assert model.cost.pair.any()
    assert all(parameter.isfinite().all() for parameter in model.parameters())
    assert model.graphs[-1][1].dtype == model.dtype


WeightAveraging = getattr(lightning.pytorch.callbacks, "WeightAveraging", object)


class Delayed(WeightAveraging):
    def should_update(self, step_idx=None, epoch_idx=None):
        return step_idx == 5


@pytest.mark.skipif(WeightAveraging is object, reason="needs Lightning 2.6")
@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize(
    ("averaging", "use_buffers"),
    [(WeightAveraging, False), (WeightAveraging, True), (Delayed, False)],
)
def test_weight_averaging_leaves_the_stream_alone(
    each_class, tmp_path, averaging, use_buffers, first
):
    xs = stream(24, 10, 2, missing=0.05, dtype=torch.float32)
    model, saver = Model(0, each_class), ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=7)
    trainer = make_trainer(
        averaging(use_buffers=use_buffers, avg_fn=get_ema_avg_fn(0.5)), saver, max_epochs=2
    )
    if first:
        trainer.callbacks[:2] = trainer.callbacks[1::-1]
    trainer.fit(model, DataLoader(xs[:16], 4), DataLoader(xs[16:], 4))
    trainer.save_checkpoint(tmp_path / "end.ckpt")

    layer = Model(0, each_class).layer
    graphs, midway = layer.scan(xs[:12]), snapshot(layer)
    graphs, trained = graphs + layer.scan(xs[12:16]), snapshot(layer)
    torch.testing.assert_close(model.graphs, 2 * (graphs + layer.scan(xs[16:])))
    assert_state(model.layer, trained)
    for name, expected in [("step=7.ckpt", midway), ("end.ckpt", trained)]:
        assert_state(Model.load_from_checkpoint(tmp_path / name, kind=each_class).layer, expected)


def test_only_resuming_in_mid_epoch_needs_lightnings_private_fetcher():
    def trainer(restarting):
        progress = mock.Mock(is_last_batch=False)
        progress.state_dict.return_value = {"current": {"processed": 3}}
        loop = SimpleNamespace(restarting=restarting, batch_progress=progress)
        fit = SimpleNamespace(epoch_loop=loop)
        return SimpleNamespace(fit_loop=fit, callbacks=[], train_dataloader=DataLoader(range(9)))

    StreamCallback().on_train_start(trainer(False), Model())
    with pytest.raises(RuntimeError, match=r"cannot resume in mid-epoch.*end of an epoch"):
        StreamCallback().on_train_start(trainer(True), Model())


class Shuffled(Model):
    """Training asks for the graph, and takes no step."""

    def training_step(self, xs):
        self.graphs.append(graph := self.layer.graph(self.cost()))
        return self.conv(xs.nan_to_num()[..., None], *graph).square().mean()


class Late(Model):
    """Training asks for the graph before it takes the steps."""

    def training_step(self, xs):
        self.graphs.append(self.layer.graph())
        self.layer.update(xs)
        return self.conv(xs.nan_to_num()[..., None], *self.graphs[-1]).square().mean()


def test_a_layer_that_training_does_not_step_is_left_alone(each_class, tmp_path):
    model, saver = Shuffled(0, each_class), ModelCheckpoint(tmp_path, "mid", every_n_train_steps=7)
    model.layer.update(XS[:16])
    fed = snapshot(model.layer)
    make_trainer(saver, max_epochs=2, val_check_interval=2).fit(model, TRAIN, LATER)
    resumed = Shuffled(0, each_class)
    make_trainer(max_epochs=3).fit(resumed, TRAIN, LATER, ckpt_path=tmp_path / "mid.ckpt")
    for each in (model, resumed):
        assert all(len(weight) for _, weight in each.graphs)
        assert_state(each.layer, fed)
        each.layer.update(XS[16:])  # and no reset is left waiting
        assert each.layer._steps == len(XS)


@pytest.mark.parametrize(
    ("layer", "compiled"),
    [
        *((layer, False) for layer in CLASSES),
        pytest.param(CLASSES[0], True, marks=[compiles, pytest.mark.slow]),  # the base class resets
    ],
    ids=str,
)
def test_a_layer_that_was_fed_and_is_stepped_starts_clean(layer, compiled):
    fed, fresh = (Model(0, layer, sparse="padded") for _ in range(2))
    fed.layer.update(XS)
    if compiled:
        fed.layer.scan = torch.compile(fed.layer.scan, backend="aot_eager", fullgraph=True)
    for model in (fed, fresh):
        make_trainer(max_epochs=2).fit(model, TRAIN)
    torch.testing.assert_close(fed.graphs, fresh.graphs, rtol=2e-3, atol=1e-4)


@pytest.mark.filterwarnings("ignore:the graph is empty")
def test_a_graph_before_the_first_step_of_an_epoch_knows_no_future(tmp_path):
    model, resumed = Late(), Late()
    make_trainer(ModelCheckpoint(tmp_path, "end"), max_epochs=2).fit(model, TRAIN)
    make_trainer(max_epochs=3).fit(resumed, TRAIN, ckpt_path=tmp_path / "end.ckpt")
    empty = [not len(weight) for _, weight in model.graphs + resumed.graphs]
    assert empty == 3 * [True, False, False, False]
