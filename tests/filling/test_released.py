"""What 50782e7 saved of a filler, in format 4, goes on with all that it had learned."""

import pickle
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp

from torchgl import GapFiller
from torchgl._core.state.entries import AnyShape


@pytest.fixture(params=["one feature", "two features"])
def saved(request):
    with torch.serialization.safe_globals([GapFiller]):
        fillers = torch.load(Path(__file__).parents[1] / "fillers_v4.pt", weights_only=True)
    return fillers[request.param]


def assert_goes_on(filled, saved):
    """The first 6 steps come before a refit, so only the range could change them."""
    torch.testing.assert_close(filled[:6], saved["filled"][:6])
    ours, theirs = (
        (estimate - saved["truth"]).abs().sum() for estimate in (filled, saved["filled"])
    )
    assert ours < 1.02 * theirs


def scanned(filler, saved):
    return filler.scan(saved["after"], saved["graph"])


def test_a_checkpoint_loads_whole_and_again_after_saving(saved):
    first, second = GapFiller(6), GapFiller(6)
    moments = saved["state"]["_moments"].clone()
    first.load_state_dict(saved["state"])
    assert torch.equal(saved["state"]["_moments"], moments)
    for key in saved["state"].keys() - {"_extra_state", "_moments"}:
        assert torch.equal(first.state_dict()[key], saved["state"][key])
    assert torch.equal(first._moments[:, :-1], moments[:, :-1])
    torch.testing.assert_close(moments[:, -1, :-1], moments[:, :-1, -1])  # that row was a copy
    second.load_state_dict(first.state_dict())
    assert_goes_on(scanned(first, saved), saved)
    assert_goes_on(scanned(second, saved), saved)


def test_a_pickle_loads_and_knows_its_range_and_its_errors(saved):
    assert_goes_on(scanned(pickle.loads(pickle.dumps(saved["filler"])), saved), saved)
    xs = saved["after"][:4].clone()
    xs[0, 0], xs[1:, 0] = -999, torch.nan
    filled, std = saved["filler"].scan(xs, saved["graph"], return_std=True)
    assert ((filled - saved["truth"][:4]).abs() < 3 * std)[1:, 0].all()
    assert std.max() < 30


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_a_distributed_checkpoint_loads(saved, tmp_path):
    state, filler = dict(saved["state"]), GapFiller(6)
    if saved["after"].dim() == 3:
        state |= {key: AnyShape.of(state[key], key) for key in filler._layout.by_feature}
    dcp.save({"filler": state}, checkpoint_id=tmp_path)
    dcp.load({"filler": filler}, checkpoint_id=tmp_path)
    assert_goes_on(scanned(filler, saved), saved)


def test_the_operator_of_an_exported_program_takes_steps(saved):
    tensors = [torch.atleast_1d(t) for key, t in saved["state"].items() if key != "_extra_state"]
    index, weight = saved["graph"]
    steps = [
        torch.ops.torchgl.fill(tensors, saved["json"], x.view(1, 6, -1), [index], [weight], True)
        for x in saved["after"]
    ]
    assert_goes_on(torch.cat(steps).view_as(saved["after"]), saved)
