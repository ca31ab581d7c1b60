"""Saving, loading and copying."""

import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
from streams import assert_state, snapshot, stream

from torchgl import OPADMM

XS = stream(40, 10, 2, missing=0.1, dtype=torch.float32)
OPTIONS = {"avg_degree": 3, "standardize": True}


def warm():
    layer = OPADMM(10, **OPTIONS)
    layer.update(XS[:20])
    return layer


def reloaded(layer, **options):
    file, model = io.BytesIO(), torch.nn.Sequential(OPADMM(10, **OPTIONS))
    torch.save(dict(torch.nn.Sequential(layer).state_dict()), file)
    model[0].graph()  # so that a back end holds the old buffers
    model.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True), **options)
    return model[0]


@pytest.mark.parametrize(
    "duplicate",
    [
        reloaded,
        lambda layer: reloaded(layer, assign=True),
        copy.deepcopy,
        lambda layer: pickle.loads(pickle.dumps(layer)),
    ],
    ids=["state_dict", "assign", "deepcopy", "pickle"],
)
def test_a_copy_resumes_bit_for_bit(backend, duplicate):
    original = warm()
    twin = duplicate(original)
    twin.update(XS[20:])
    assert_state(original, snapshot(warm()))
    original.update(XS[20:])
    assert_state(twin, snapshot(original))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda s: OPADMM(9, **OPTIONS).state_dict(), "num_nodes=10, got num_nodes=9"),
        (lambda s: OPADMM(10).state_dict(), "standardize=True, got standardize=False"),
        (lambda s: OPADMM(10, **OPTIONS, rho=2).state_dict(), "rho=None, got rho=2"),
        (lambda s: s | {"_extra_state": s["_extra_state"] + 1}, "format version 2, got 3"),
        (lambda s: s | {"_extra_state": torch.ones(3)}, "the header of a torchgl layer"),
        (lambda s: {k: t for k, t in s.items() if k != "lam"}, "got one without lam"),
        (lambda s: s | {"z": s["z"][1:]}, r"z of shape \[45\], got \[44\]"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused_whole(spoil, message):
    layer = warm()
    with pytest.raises(RuntimeError, match=message):
        layer.load_state_dict(spoil(OPADMM(10, **OPTIONS).state_dict()), strict=False)
    assert_state(layer, snapshot(warm()))


def test_the_degree_can_change_on_resuming():
    layer = OPADMM(10, avg_degree=6, standardize=True)
    layer.load_state_dict(warm().state_dict())
    layer.update(XS[20:])
    assert layer.graph()[0].shape[1] == pytest.approx(60, abs=6)


@pytest.mark.parametrize("version", [1, 2])
def test_every_format_loads(backend, version):
    """The file holds `warm()`'s state, the samples after it, and the graph that they led to."""
    saved = torch.load(Path(__file__).with_name(f"checkpoint_v{version}.pt"), weights_only=True)
    layer = OPADMM(10, **OPTIONS)
    layer.load_state_dict(saved["state"])
    for name in saved["state"].keys() - {"_extra_state"}:
        assert torch.equal(getattr(layer, name), saved["state"][name])
    layer.update(saved["samples"])
    torch.testing.assert_close(layer.graph(), saved["graph"], rtol=1e-3, atol=1e-4)
