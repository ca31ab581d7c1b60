"""A device that is torch's default, that has no float64, or that Lightning saves from."""

from contextlib import nullcontext
from types import SimpleNamespace

import pytest
import torch

from benchmarks.helpers import stand_in
from tests.helpers.streams import snapshot, stream
from torchgl import (
    OPADMM,
    GapFiller,
    PredictiveGraph,
    baselines,
    compare_graphs,
    fill_gaps,
    find_links,
    learn_graph,
    solve,
    synthetic,
    weighted_knn_graph,
)
from torchgl.lightning import StreamCallback

XS = stream(100, 10, missing=0.05, dtype=torch.float32)

pytestmark = pytest.mark.filterwarnings("ignore:the graph falls", "ignore:readings at nodes")


def every_result(device):
    """Of each module and function, with its gradient where it has one."""
    xs = XS[:12].to(device)
    alpha = torch.tensor(2.0, device=device, requires_grad=True)
    cost = torch.ones(10, 10, device=device, requires_grad=True)
    graphs = [
        OPADMM(10, candidates="auto", device=device).scan(xs)[-1],
        baselines.OnlineDPG(10, alpha=1, beta=1, device=device).scan(xs[:3])[-1],
        learn_graph(xs.T, alpha=alpha, beta=alpha),
        weighted_knn_graph(xs.T, 3),
    ]
    for make in (OPADMM, PredictiveGraph):
        layer = make(10, device=device)
        graphs += [layer.scan(xs, cost)[-1], layer.graph(cost)]
    weights = [weight for _, weight in graphs]
    weights.append(solve(xs[0].nan_to_num().square(), alpha=alpha, beta=1))
    gradients = torch.autograd.grad(sum(w.square().sum() for w in weights), [alpha, cost])
    filled = [GapFiller(10, device=device).scan(xs, graphs[0]), fill_gaps(xs, causal=False)]
    return [result.cpu() for result in (*weights, *gradients, *filled)]


@pytest.fixture(scope="module")
def expected():
    return every_result("cpu")


@pytest.mark.parametrize("on_cpu", [True, False])
def test_the_default_device_changes_no_result(device, expected, on_cpu):
    with device:
        found = every_result("cpu" if on_cpu else device)
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("analyse", [compare_graphs, find_links])
def test_the_default_device_changes_no_analysis(device, analyse):
    with device:
        table = analyse(XS.to(device))
    assert table.equals(analyse(XS))


def test_synthetic_data_is_on_the_default_device(device):
    if device.type == "mps":
        pytest.skip("it is in float64")
    with device:
        graph = synthetic.resample_edges(synthetic.preferential_attachment_graph(9), share=0.5)
        signals = synthetic.smooth_signals(graph.cpu(), 5)
    assert graph.device.type == signals.device.type == device.type
    assert graph.sum() == 16
    assert signals.isfinite().all()


def test_a_device_needs_no_float64(device, expected):
    with stand_in.without_float64() if device.type == stand_in.NAME else nullcontext():
        found = every_result(device)
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)


def test_the_stand_in_refuses_what_mps_does(device, counting):
    x = XS.to(device)
    with stand_in.without_float64():
        assert x.cpu().double().dtype == torch.float64
        for place in (device, "cpu"):
            with pytest.raises(TypeError, match="float64"):
                x.to(place, torch.float64)


@pytest.mark.parametrize("make", [OPADMM, PredictiveGraph, GapFiller])
def test_a_lightning_checkpoint_stays_on_its_device(device, make):
    """`load_from_checkpoint` moves the model to the device of the first entry."""
    model = torch.nn.Sequential(make(10, device=device))
    checkpoint = {"state_dict": model.state_dict()}
    devices = [entry.device for entry in checkpoint["state_dict"].values()]
    trainer = SimpleNamespace(callbacks=[], world_size=1)
    StreamCallback().on_save_checkpoint(trainer, model, checkpoint)
    assert [entry.device for entry in checkpoint["state_dict"].values()] == devices
    assert devices[0].type == device.type
    torch.testing.assert_close(checkpoint["state_dict"], snapshot(model), check_device=False)
