"""What 012c2d9 and 35d043d saved, in formats 3 and 4, goes on as it did there.

Each file holds pickled layers, their states, the samples before and after, and the last graphs.
"""

import io
import pickle
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp

import torchgl
from tests.helpers.streams import by_node
from torchgl._core.state.entries import AnyShape

NAMES = {
    3: ["predictive, features", "predictive, listed", "predictive, streams", "smooth, features"],
    4: ["predictive, period", "predictive, detrend=0", "smooth, period"],
}
CASES = [
    (format_, name) for format_, more in NAMES.items() for name in ["predictive", "smooth", *more]
]


@pytest.fixture(params=CASES, ids=str)
def saved(request):
    format_, name = request.param
    models = torch.load(Path(__file__).parents[2] / f"models_v{format_}.pt", weights_only=False)
    model = models[name] | {"format": format_}
    if model["after"].shape[-1] == 2:  # those releases took one absent feature for a whole gap
        model |= {part: by_node(model[part]) for part in ("before", "after")}
    return model


def new(saved, **options):
    return getattr(torchgl, saved["class"])(10, **saved["options"], **options)


def assert_goes_on(layer, saved):
    layer.update(saved["after"])
    torch.testing.assert_close(layer.graph(), saved["graph"], rtol=1e-3, atol=1e-5)


def test_a_checkpoint_loads_whole_and_again_after_saving(backend, saved):
    first, second = new(saved), new(saved)
    first.load_state_dict(saved["state"])
    for key in saved["state"].keys() - {"_extra_state"}:
        assert torch.equal(first.state_dict()[key], saved["state"][key])
    second.load_state_dict(first.state_dict())
    assert_goes_on(first, saved)
    assert_goes_on(second, saved)


def test_a_pickle_loads_and_again_after_saving(saved):
    assert_goes_on(pickle.loads(pickle.dumps(saved["layer"])), saved)
    assert_goes_on(saved["layer"], saved)


def test_a_pickle_loads_with_weights_only_if_its_class_is_allowed():
    path = Path(__file__).parents[2] / "models_v4.pt"
    with torch.serialization.safe_globals([torchgl.OPADMM, torchgl.PredictiveGraph]):
        saved = torch.load(path, weights_only=True)["smooth"]
        torch.save(saved["layer"], file := io.BytesIO())
        assert_goes_on(torch.load(io.BytesIO(file.getvalue()), weights_only=True), saved)


@pytest.mark.usefixtures("unsettled")
def test_the_same_options_give_its_numbers(backend, saved):
    layer = new(saved, detrend=0) if saved["format"] == 3 else new(saved)
    layer.update(saved["before"])
    assert_goes_on(layer, saved)


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_a_distributed_checkpoint_loads(saved, tmp_path):
    state, layer = dict(saved["state"]), new(saved)
    if saved["before"].shape[-1] == 2:  # both releases saved these entries as objects
        state |= {key: AnyShape.of(state[key], key) for key in layer._layout.by_feature}
    elif state["_limits"].shape[-2] > 5:
        state["_limits"] = AnyShape.of(state["_limits"], "_limits")
    dcp.save({"layer": state}, checkpoint_id=tmp_path)
    dcp.load({"layer": layer}, checkpoint_id=tmp_path)
    assert_goes_on(layer, saved)


def test_the_operator_of_an_exported_program_takes_steps(saved):
    state = {key: t.clone() for key, t in saved["state"].items() if key != "_extra_state"}
    scalars = " ".join(key for key, t in state.items() if not t.dim())
    tensors, xs = [torch.atleast_1d(t) for t in state.values()], saved["after"]
    xs = (xs if xs.shape[-1] == 2 else xs[..., None]).to(state["w"].dtype)
    torch.ops.torchgl.advance(tensors, saved["json"], " ".join(state), scalars, xs, None)
    layer = new(saved)
    layer.load_state_dict(saved["state"] | state)
    torch.testing.assert_close(layer.graph(), saved["graph"], rtol=1e-3, atol=1e-5)
