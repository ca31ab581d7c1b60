"""`detrend` and `period`, against pandas and with everything else that a layer offers."""

import copy
import pickle
import re

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.optim.swa_utils import AveragedModel

from tests.helpers import dense
from tests.helpers.kinds import compiles
from tests.helpers.streams import adjacency, assert_state, relative, snapshot, stream
from torchgl import OPADMM

pytestmark = pytest.mark.filterwarnings("ignore:no edges at")
WAVE = 3 * torch.randn(5, 8, generator=torch.Generator().manual_seed(0)).repeat(14, 1)
XS = stream(70, 8, missing=0.04) + stream(70, 8, seed=1).cumsum(0) + WAVE + 100
XS[20:40, 2], XS[:15, 5], XS[50:53] = torch.nan, torch.nan, torch.nan  # gap, late node, outage
BOTH = {"detrend": 6, "period": 5}
LIST = (torch.rand(8, 8, generator=torch.Generator().manual_seed(0)) < 0.6).nonzero().T


def by_pandas(xs, detrend=0, period=None):
    return torch.tensor(dense.detrended(xs.flatten(1), detrend, period)).view_as(xs)


def make(kind, **options):
    return kind(8, avg_degree=3, standardize=True, dtype=torch.float64, **options)


def assert_same_sums(kind, layer, expected):
    torch.testing.assert_close(*(getattr(each, kind.statistic) for each in (layer, expected)))


@pytest.mark.parametrize("stage", [{"detrend": 12}, {"detrend": 1}, {"period": 5}, BOTH], ids=str)
def test_it_is_the_plain_layer_on_what_pandas_leaves(kind, stage):
    stage = {"detrend": 0} | stage
    xs = (
        XS.nan_to_num(100) if stage["detrend"] == 1 else XS
    )  # pandas has no level across a gap then
    layer, plain = make(kind, **stage), make(kind, detrend=0)
    graphs, expected = layer.scan(xs), plain.scan(by_pandas(xs, **stage))
    assert_same_sums(kind, layer, plain)
    if not kind.directed:  # which otherwise knows better how many readings a node has had
        torch.testing.assert_close(graphs[45:], expected[45:])  # the first few are ties


@pytest.mark.parametrize("form", ["features", "streams", "list"])
def test_blocks_of_any_length_and_form(kind, form):
    xs, options = XS, {"candidates": LIST} if form == "list" else {}
    residuals = by_pandas(XS, **BOTH)
    if form == "features":
        residuals = by_pandas(xs := torch.stack([XS, XS.flip(0)], -1), **BOTH)
    if form == "streams":
        xs, options = torch.stack([XS, XS.flip(0)], 1), {"num_streams": 2}
        residuals = torch.stack([residuals, by_pandas(XS.flip(0), **BOTH)], 1)
    layer, plain = make(kind, **BOTH, **options), make(kind, detrend=0, **options)
    for block, expected in zip(*(x.split([1, 0, 7, 1, 61]) for x in (xs, residuals)), strict=True):
        layer.update(block)
        plain.update(expected)
    assert_same_sums(kind, layer, plain)


def test_candidates_are_found_from_what_is_left(backend):
    xs = stream(48, 60) + 30 * torch.arange(60)
    layer, plain = (OPADMM(60, candidates="auto", detrend=span).double() for span in (12, 0))
    layer.update(xs)
    plain.update(by_pandas(xs, 12))
    assert torch.equal(layer.candidates, plain.candidates)
    torch.testing.assert_close(layer.z, plain.z)


@pytest.mark.usefixtures("unsettled")
def test_gradients_are_those_of_the_plain_layer(kind):
    results, whole = [], XS.nan_to_num(100)
    for stage, xs in [(BOTH, whole), ({"detrend": 0}, by_pandas(whole, **BOTH))]:
        layer, x, cost = make(kind, **stage), xs[60].clone().requires_grad_(), kind.cost(8)
        layer.update(xs[:60])
        loss = layer(x, cost.requires_grad_())[1].square().sum()
        results.append(torch.autograd.grad(loss, [*kind.differentiable([x]), cost]))
    assert all(gradient.any() for gradient in results[0])
    torch.testing.assert_close(*results)


def test_nodes_keep_their_levels_and_new_ones_join_in_phase(kind):
    index, later = torch.tensor([7, -1, 0, 1, 2, 3, 4, 5]), XS[:, [7, 6, 0, 1, 2, 3, 4, 5]].clone()
    later[:33, 1] = torch.nan
    old, expected = make(kind, **BOTH), make(kind, **BOTH)
    old.update(XS[:33])
    layer = old.with_nodes(index)
    layer.update(later[33:])
    expected.update(later)
    assert_same_sums(kind, layer, expected)


def test_a_spike_is_clipped_before_it_reaches_the_level(kind):
    xs = stream(200, 8)
    spiked = xs.index_put((torch.tensor(150), torch.tensor(0)), xs.new_tensor(1e9))
    layers = [make(kind, detrend=12, robust=True) for _ in range(2)]
    for layer, series in zip(layers, (spiked, xs), strict=True):
        layer.update(series)
    assert relative(*(getattr(layer, kind.statistic) for layer in layers)) < 0.15


def test_a_level_far_from_zero_costs_no_digits(kind):
    xs = (stream(120, 8) / 10 + 10_000).float()
    single, double = make(kind, **BOTH).float(), make(kind, **BOTH)
    single.update(xs)
    double.update(xs)
    assert relative(*(getattr(each, kind.statistic) for each in (single, double))) < 1e-4


def loaded(kind, source, **options):
    layer = make(kind, **options)
    layer.load_state_dict(source.state_dict())
    return layer


@pytest.mark.parametrize(("saved", "own"), [(0, 12), (6, 0), (6, 12)])
@pytest.mark.parametrize("steps", [0, 30])
def test_a_layer_takes_detrend_from_its_checkpoint_and_keeps_it(kind, saved, own, steps):
    original = make(kind, detrend=saved)
    original.update(XS[:steps])
    layer = loaded(kind, loaded(kind, original, detrend=own), detrend=own)
    assert (layer.detrend, repr(layer)) == (saved, repr(original))
    twins = [
        layer,
        copy.deepcopy(layer),
        layer.with_nodes(range(8)),
        pickle.loads(pickle.dumps(layer)),
    ]
    original.update(XS[steps:])
    for twin in twins:
        twin.update(XS[steps:])
        assert_same_sums(kind, twin, original)


def test_a_refused_checkpoint_changes_no_option(kind):
    layer, other = make(kind, **BOTH), make(kind, detrend=3, period=7)
    layer.update(XS)
    before = snapshot(layer)
    with pytest.raises(RuntimeError, match="with period=5, got period=7"):
        layer.load_state_dict(other.state_dict())
    assert_state(layer, before)
    assert layer.detrend == 6


def test_an_average_made_before_loading_follows(kind):
    original, model = make(kind, detrend=0), torch.nn.Sequential(make(kind, detrend=12))
    original.update(XS)
    average = AveragedModel(model)
    model[0].load_state_dict(original.state_dict())
    average.update_parameters(model)
    assert_state(average.module[0], snapshot(original))


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_a_distributed_checkpoint_holds_levels_and_phases(kind, tmp_path):
    original, layer = make(kind, **BOTH), make(kind, period=5)
    original.update(XS[:33])
    dcp.save({"layer": original}, checkpoint_id=tmp_path)
    dcp.load({"layer": layer}, checkpoint_id=tmp_path)
    torch.testing.assert_close(layer.scan(XS[33:]), original.scan(XS[33:]), rtol=0, atol=0)


def test_a_step_reads_nothing_back(kind):
    layer = make(kind, **BOTH, robust=True, sparse=False, check_input=False, device="meta")
    assert layer(torch.empty(8, 2, device="meta"))[1].is_meta


@pytest.mark.slow
@compiles
@torch._dynamo.config.patch(error_on_recompile=True)
@pytest.mark.usefixtures("unsettled")
def test_it_compiles(kind):
    torch.compiler.reset()
    plain, layer = (make(kind, **BOTH, sparse=False, iterations=1) for _ in range(2))
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    graphs = [compiled(x) for x in XS[:16]]
    torch.testing.assert_close(graphs, plain.scan(XS[:16]))
    assert adjacency(graphs[-1], 8).any()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"detrend": -1}, ValueError, "detrend to be at least 0, got -1"),
        ({"detrend": True}, TypeError, "detrend to be an integer, got True"),
        ({"detrend": 10**8}, ValueError, "detrend to be at most 10,000,000"),
        ({"period": 1}, ValueError, "period to be at least 2, got 1"),
        ({"period": 24.5}, TypeError, "period to be an integer, got 24.5"),
        ({"period": 10**6, "max_pairs": 10**6}, ValueError, "got 8,000,000 from period=1000000"),
    ],
)
def test_bad_options(each_class, options, error, message):
    with pytest.raises(error, match=re.escape(message)):
        each_class(8, **options)
