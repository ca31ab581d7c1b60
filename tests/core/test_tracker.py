"""What the layers and the filler share: options as attributes, names, and loading."""

import pickle
import warnings
from functools import partial

import pandas as pd
import pytest
import torch

from tests.helpers.streams import assert_state, snapshot, stream
from torchgl import OPADMM, GapFiller, PredictiveGraph
from torchgl.baselines import OnlineDPG, OnlinePG

XS = stream(10, 4, 2, dtype=torch.float32)
FIXED = {"alpha": 0.1, "beta": 2}
MODULES = {OPADMM: {}, PredictiveGraph: {}, GapFiller: {}, OnlinePG: FIXED}


@pytest.fixture(params=MODULES, ids=lambda module: module.__name__)
def make(request):
    return partial(request.param, 4, **MODULES[request.param])


def scan(module, xs):
    if isinstance(module, GapFiller):
        return module.scan(xs, (torch.tensor([[0, 1], [1, 0]]), None))
    return module.scan(xs)


@pytest.mark.parametrize("layer", [OPADMM, OnlinePG, OnlineDPG])
@pytest.mark.parametrize("name", FIXED)
def test_a_fixed_alpha_or_beta_cannot_be_changed(layer, name):
    layer = layer(4, **FIXED)
    before = snapshot(layer)
    for value in (3.0, torch.tensor(3.0), torch.nn.Parameter(getattr(layer, name).clone()), None):
        with pytest.raises(AttributeError, match=f"cannot set {name}"):
            setattr(layer, name, value)
    with pytest.raises(AttributeError, match=f"cannot set {name}"):
        setattr(layer, name, getattr(layer, name).mul_(2))  # as `*=` does
    setattr(layer, name, FIXED[name])
    assert_state(layer, before)


@pytest.mark.parametrize("options", [{}, FIXED])
def test_alpha_and_beta_can_still_be_assigned_from_a_checkpoint(options):
    trained, layer = OPADMM(4, **options), OPADMM(4, **options, device="meta", dtype=torch.float64)
    trained.update(XS)
    layer.load_state_dict(trained.state_dict(), assign=True)
    assert_state(layer, snapshot(trained))


def subclass(make, noted, **passed):
    class Subclass(make.func):
        def __init__(self):
            for name, value in noted.items():
                setattr(self, name, value)
            self.num_nodes = 4
            super().__init__(self.num_nodes, **make.keywords, **passed)

    return Subclass()


@pytest.mark.parametrize("noted", [{"forgetting": 0.05}, {"track_in_eval": True}], ids=str)
def test_a_subclass_hears_of_an_option_that_it_set_and_did_not_pass_on(make, noted):
    with pytest.warns(UserWarning, match=f"pass {next(iter(noted))}= to super"):
        assert repr(subclass(make, noted)).endswith(f"({make().extra_repr()})")
    with warnings.catch_warnings(action="error"):
        module = subclass(make, noted | make.keywords, **noted)
    assert module.extra_repr() == make(**noted).extra_repr()


def test_a_subclass_may_note_bounds_in_the_form_that_it_got():
    bounds = (torch.zeros(4), None)
    with warnings.catch_warnings(action="error"):
        filler = subclass(partial(GapFiller, 4), {"bounds": bounds}, bounds=bounds)
    assert filler.bounds == GapFiller(4, bounds=bounds).bounds


def test_a_refused_table_leaves_no_order_of_columns_behind(make):
    module, table = make(), pd.DataFrame(XS[..., 0].numpy(), columns=list("abcd"))
    with pytest.raises(ValueError, match="got inf"):
        scan(module, table[list("dcba")].assign(a=torch.inf))
    with warnings.catch_warnings(action="error"):
        scan(module, table)
    with pytest.warns(UserWarning, match="'d' from 3 to 0"):
        scan(module, table[list("dcba")])


@pytest.mark.parametrize("way", ["pickle", "assign"])
def test_a_module_that_was_loaded_in_inference_mode_goes_on_outside_it(make, way):
    module = make()
    scan(module, XS)
    with torch.inference_mode():
        if way == "pickle":
            loaded = pickle.loads(pickle.dumps(module))
        else:
            loaded = make()
            loaded.load_state_dict(snapshot(module), assign=True)
    for each in (module, loaded):
        scan(each, XS)
        each.reset_state()
        scan(each, XS)
    assert_state(loaded, snapshot(module))
