"""Saving, loading and copying."""

import copy
import io
import pickle
import re

import pytest
import torch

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
    names = set(re.findall(rb"ctorchgl[\w.]*", pickle.dumps(model, 2)))
    assert {b"ctorchgl"} <= names <= {b"ctorchgl", b"ctorchgl.baselines"}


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
