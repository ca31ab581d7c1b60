"""What a layer agrees to load, from this release and from earlier ones."""

import pickle
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp

from tests.helpers.streams import assert_state, by_node, snapshot, stream
from torchgl import OPADMM

TESTS = Path(__file__).parents[2]
XS = by_node(stream(40, 10, 2, missing=0.1, dtype=torch.float32))
OPTIONS = {"avg_degree": 3, "standardize": True}


def warm():
    layer = OPADMM(10, **OPTIONS)
    layer.update(XS[:20])
    return layer


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda s: OPADMM(9, **OPTIONS).state_dict(), "num_nodes=10, got num_nodes=9"),
        (lambda s: OPADMM(10).state_dict(), "standardize=True, got standardize=False"),
        (lambda s: OPADMM(10, **OPTIONS, rho=2).state_dict(), "rho=None, got rho=2"),
        (lambda s: s | {"_extra_state": s["_extra_state"] + 1}, "format version 5, got 6"),
        (lambda s: s | {"_extra_state": torch.ones(1)}, "the header of a torchgl layer"),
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
    saved = torch.load(TESTS / f"checkpoint_v{version}.pt", weights_only=True)
    layer = OPADMM(10, **OPTIONS)
    layer.load_state_dict(saved["state"])
    for name in saved["state"].keys() - {"_extra_state"}:
        assert torch.equal(layer.state_dict()[name], saved["state"][name])
    layer.update(by_node(saved["samples"]))  # as that release took them
    torch.testing.assert_close(layer.graph(), saved["graph"], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", ["default", "fixed", "listed", "auto", "dpg"])
def test_whole_models_of_format_2_load(backend, name):
    """The file holds models, their states, the samples after them, and the graphs they led to."""
    saved = torch.load(TESTS / "models_v2.pt", weights_only=False)[name]
    layer, cost = saved["model"]["layer"], saved["model"]["cost"]
    assert (repr(layer).replace(", detrend=0", ""), layer.training) == (
        saved["repr"],
        name != "fixed",
    )
    for key in saved["state"].keys() - {"_extra_state"}:
        assert torch.equal(layer.state_dict()[key], saved["state"][key])
    layer.load_state_dict(saved["state"])
    if cost is not None:
        torch.testing.assert_close(cost(), saved["cost"])
        cost.load_state_dict(saved["cost_state"])
        torch.testing.assert_close(pickle.loads(pickle.dumps(cost))(), saved["cost"])
    layer = pickle.loads(pickle.dumps(layer))
    samples = saved["samples"]
    layer.update(by_node(samples) if samples.shape[-1] == 2 else samples, saved["cost"])
    torch.testing.assert_close(layer.graph(), saved["graph"], rtol=1e-3, atol=1e-4)


@pytest.mark.usefixtures("unsettled")
def test_the_operator_in_programs_exported_with_format_2_takes_steps():
    saved, layer = torch.load(TESTS / "checkpoint_v2.pt"), warm()
    keys = list(torch.load(TESTS / "models_v2.pt", weights_only=False)["default"]["state"])[:-1]
    buffers = [torch.atleast_1d(getattr(layer, key)) for key in keys]
    buffers[keys.index("_partial")] = layer._partial.view(torch.int16)
    settings = [10, 3, 0, 0, 2e-3, 1, 1, 0, 0, 0, 12, 1, 0.5, 0, 0, 0, 0, 0]
    torch.ops.torchgl.update(buffers, list(map(float, settings)), None, XS[20:], 1e15, None)
    torch.testing.assert_close(layer.graph(), saved["graph"], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("key", "value"), [("alpha", 0), ("beta", torch.inf), ("w", -1), ("z", -1), ("_steps", -3)]
)
def test_values_that_no_run_can_reach_are_refused(key, value):
    state = warm().state_dict()
    with pytest.raises(RuntimeError, match=f"sound values in {key}, got {value}"):
        warm().load_state_dict(state | {key: torch.full_like(state[key], value)})


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_a_distributed_checkpoint_of_format_2_loads(tmp_path):
    """Loading copies its float64 header into an int64 one, which cuts beta=0.5 down to 0."""
    saved = torch.load(TESTS / "models_v2.pt", weights_only=False)["fixed"]
    dcp.save({"layer": saved["state"]}, checkpoint_id=tmp_path)
    layer = OPADMM(10, alpha=2, beta=0.5, rho=0.3, debias=False).double()
    dcp.load({"layer": layer}, checkpoint_id=tmp_path)
    assert torch.equal(layer.w, saved["state"]["w"])
