"""`with_nodes`."""

import pickle
import re

import pytest
import torch

from tests.helpers.streams import adjacency, assert_state, by_node, relative, snapshot, stream
from torchgl import OPADMM

XS = by_node(stream(260, 14, 2, missing=0.03))
OPTIONS = {"avg_degree": 4, "standardize": True, "robust": True, "dtype": torch.float64}
ORDER = torch.randperm(14, generator=torch.Generator().manual_seed(0))
LIST = (torch.rand(14, 14, generator=torch.Generator().manual_seed(0)) < 0.6).nonzero().T


@pytest.mark.parametrize("options", [{}, {"candidates": LIST}], ids=["all", "list"])
def test_a_new_order_gives_the_same_graphs(kind, options):
    layer = kind(14, **OPTIONS, **options)
    layer.update(XS[:60])
    before, shuffled = snapshot(layer), layer.with_nodes(ORDER)
    torch.testing.assert_close(
        adjacency(shuffled.graph(), 14), adjacency(layer.graph(), 14)[ORDER][:, ORDER]
    )
    shuffled.update(XS[60:70, ORDER])
    assert_state(layer, before)
    layer.update(XS[60:70])
    torch.testing.assert_close(
        adjacency(shuffled.graph(), 14), adjacency(layer.graph(), 14)[ORDER][:, ORDER]
    )


@pytest.mark.parametrize("form", ["all", "list", "streams"])
def test_it_is_a_layer_that_never_had_the_old_nodes_and_had_no_readings_of_the_new(kind, form):
    index, xs = torch.tensor([9, -1, 0, 1, 2, 3, 7, 5, -1, 4]), XS[:160]
    later, options = xs[:, [9, 12, 0, 1, 2, 3, 7, 5, 13, 4]].clone(), {}
    later[:60, index < 0] = torch.nan
    options["detrend"] = 0  # test_conditioning.py has the other case
    if form == "streams":
        xs, later = (torch.stack([x, x.flip(-1) ** 3], 1) for x in (xs, later))
        options["num_streams"] = 2
    old = kind(14, **OPTIONS, **options, candidates=LIST if form == "list" else None)
    old.update(xs[:60])
    pairs = None
    if form == "list":
        with pytest.warns(UserWarning, match="the new nodes are in no pair"):
            pairs = old.with_nodes(index).candidates
        pairs = torch.cat([pairs, torch.tensor([[1, 1, 8, 8, 0, 2], [0, 2, 3, 4, 1, 8]])], 1)
    layer = old.with_nodes(index, candidates=pairs)
    expected = kind(10, **OPTIONS, **options, candidates=pairs)
    assert layer.graph()[0].max() < 10 * len(options)
    layer = pickle.loads(pickle.dumps(layer))
    layer.update(later[60:])
    expected.update(later)
    torch.testing.assert_close(*(getattr(each, kind.statistic) for each in (layer, expected)))
    graphs = [adjacency(each.graph(), 10 * len(options)) for each in (layer, expected)]
    assert relative(*graphs) < 0.06
    assert graphs[0][:, 1].any()


@pytest.mark.parametrize("size", [5, 70, 120])
@pytest.mark.slow
def test_found_candidates_keep_the_edges_and_take_in_new_nodes(backend, size):
    xs, layer = stream(300, 120, dtype=torch.float32), OPADMM(80, candidates="auto")
    layer.update(xs[:150, :80])
    index = torch.arange(size).where(torch.arange(size) < 60, -1)
    new, kept = layer.with_nodes(index), min(size, 60)
    expected = adjacency(layer.graph(), 80)[:kept, :kept]
    assert torch.equal(adjacency(new.graph(), size)[:kept, :kept], expected)
    OPADMM(size, candidates="auto").load_state_dict(new.state_dict())
    whole = OPADMM(size)
    whole.update(xs[:, :size])
    new.update(xs[150:, :size])
    found, exact = (adjacency(each.graph(), size) > 0 for each in (new, whole))
    assert found[exact].float().mean() > 0.8


def test_the_options_and_the_mode_carry_over(any_kind):
    layer = any_kind(4, forgetting=0.1, track_in_eval=True, sparse=False).double().eval()
    new = layer.with_nodes([0, 1, 2, 3, *[-1] * 8])
    assert repr(new) == repr(any_kind(12, forgetting=0.1, track_in_eval=True, sparse=False))
    assert (new.training, new.w.dtype) == (False, torch.float64)


def test_options_that_depend_on_the_size_stay_within_their_bounds():
    layer = OPADMM(5, avg_degree=4, rho=1, tau1=0.1)
    assert "avg_degree=2, rho=1, tau1=0.1," in repr(layer.with_nodes([0, 1, 2]))
    assert "avg_degree=4, rho=1, tau1=0.05," in repr(layer.with_nodes(9 * [-1]))


@pytest.mark.parametrize(
    ("index", "message"),
    [
        ([0, 5], "among the nodes 0 to 4, or -1 for a new one, got 5"),
        ([0, -2], "got -2"),
        ([3, 1, 3], "at most once in index, got 3 again"),
        ([0], "at least 2 nodes"),
        ([0.0, 1.0], "got torch.float64"),
        (torch.ones(5, dtype=bool), "pass mask.nonzero()"),
    ],
)
def test_a_bad_index_is_named(each_class, index, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        each_class(5).with_nodes(index)
