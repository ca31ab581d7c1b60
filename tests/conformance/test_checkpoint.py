"""Saving, loading and copying."""

import copy
import io
import pickle
import re

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.optim.swa_utils import AveragedModel

from tests.helpers.streams import assert_state, snapshot, stream
from torchgl import OPADMM

XS = stream(40, 10, 2, missing=0.1, dtype=torch.float32)
OPTIONS = {"avg_degree": 3, "standardize": True}


def warm(any_kind):
    layer = any_kind(10, **OPTIONS)
    layer.update(XS[:20])
    return layer


def reloaded(any_kind, layer, **options):
    file, model = io.BytesIO(), torch.nn.Sequential(any_kind(10, **OPTIONS))
    torch.save(dict(torch.nn.Sequential(layer).state_dict()), file)
    model[0].graph()  # so that a back end holds the old buffers
    model.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True), **options)
    return model[0]


@pytest.mark.parametrize(
    "duplicate",
    [
        reloaded,
        lambda kind, layer: reloaded(kind, layer, assign=True),
        lambda _, layer: copy.deepcopy(layer),
        lambda _, layer: pickle.loads(pickle.dumps(layer)),
    ],
    ids=["state_dict", "assign", "deepcopy", "pickle"],
)
def test_a_copy_resumes_bit_for_bit(any_kind, monkeypatch, duplicate):
    monkeypatch.setenv("TORCHGL_BACKEND", any_kind.backend)
    original = warm(any_kind)
    twin = duplicate(any_kind, original)
    twin.update(XS[20:])
    assert_state(original, snapshot(warm(any_kind)))
    original.update(XS[20:])
    assert_state(twin, snapshot(original))


def test_a_pickle_names_public_classes_only(any_kind):
    model = torch.nn.Sequential(warm(any_kind), any_kind.learned_cost(10))
    names = set(re.findall(rb"c(?:torchgl|tests)[\w.]*\n(\w+)", pickle.dumps(model, 2)))
    assert names == {any_kind.layer.__name__.encode(), b"LearnedCost"}


class Extended(OPADMM):
    def __init__(self):
        super().__init__(10)
        self.gain, self.note = torch.nn.Parameter(torch.ones(1)), "kept"
        self.register_buffer("extra", torch.arange(3.0))


def test_a_subclass_keeps_what_it_adds():
    layer = Extended().half()
    layer.update(XS)
    twin = pickle.loads(pickle.dumps(layer))
    assert_state(twin, snapshot(layer))
    assert (twin.note, twin.gain.dtype, twin.w.dtype) == ("kept", torch.float16, torch.float32)


def test_a_step_leaves_the_buffers_of_a_subclass_alone(kind):
    layer, gain = kind(10), torch.ones(3, requires_grad=True)
    layer.register_buffer("unset", None)
    layer.register_buffer("extra", torch.arange(3.0))
    loss = gain @ layer.extra
    layer.update(XS)
    assert torch.autograd.grad(loss, gain)[0].tolist() == [0, 1, 2]


def test_a_checkpoint_of_float32_holds_no_float64(any_kind):
    """MPS has none, and so could not be given as `map_location`."""
    assert torch.float64 not in {t.dtype for t in warm(any_kind).state_dict().values()}


def test_a_nan_in_any_buffer_is_refused(any_kind):
    layer, sound = warm(any_kind), snapshot(warm(any_kind))
    for key in (key for key, t in sound.items() if t.is_floating_point()):
        damaged = sound[key].clone()
        damaged.view(-1)[-1] = torch.nan
        with pytest.raises(RuntimeError, match=f"sound values in {key}, got nan"):
            layer.load_state_dict(sound | {key: damaged})
    assert_state(layer, sound)


def test_an_averaged_model_made_before_the_first_sample_follows(any_kind):
    layer = any_kind(10, **OPTIONS)
    model = torch.nn.Sequential(layer, torch.nn.Linear(1, 1))
    average = AveragedModel(model)
    layer.update(XS[:20])
    assert_state(average.module[0], snapshot(any_kind(10, **OPTIONS)))
    average.update_parameters(model)
    assert_state(average.module[0], snapshot(layer))
    layer.reset_state()
    average.update_parameters(model)
    assert_state(average.module[0], snapshot(any_kind(10, **OPTIONS)))


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
@pytest.mark.parametrize("before", [XS[:0], XS[:5, :, :1], XS[:5]], ids=["new", "F=1", "F=2"])
def test_distributed_checkpoint_loads_into_a_layer_of_any_past(any_kind, tmp_path, before):
    dcp.save({"layer": warm(any_kind)}, checkpoint_id=tmp_path)
    layer = any_kind(10, **OPTIONS)
    layer.update(before)
    dcp.load({"layer": layer}, checkpoint_id=tmp_path)
    assert_state(layer, snapshot(warm(any_kind)))
    assert {type(buffer) for buffer in layer.buffers()} == {torch.Tensor}
