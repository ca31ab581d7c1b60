"""`torch.compile`, and devices other than the CPU."""

import itertools
import subprocess
import sys

import pytest
import torch

from tests.helpers import kinds
from tests.helpers.streams import assert_state, snapshot, stream
from torchgl import learn_graph

pytestmark = [pytest.mark.slow, kinds.compiles, pytest.mark.usefixtures("unsettled")]
XS = stream(8, 6, 2, missing=0.05)


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


class Model(torch.nn.Module):
    def __init__(self, kind, **options):
        super().__init__()
        self.layer, self.cost = kind(6, **{"sparse": False} | options), kind.learned_cost(6)
        self.layer.register_buffer("a user's own", None)

    def forward(self, x):
        return self.layer(x, self.cost())


@pytest.mark.parametrize(
    "options",
    [{"standardize": True}, {"num_streams": 2, "check_input": False, "sparse": "padded"}],
    ids=str,
)
@torch._dynamo.config.patch(error_on_recompile=True)
def test_one_graph_serves_every_step_and_epoch(kind, device, options):
    plain, model = (
        Model(kind, avg_degree=3, iterations=2, **options).to(device, XS.dtype) for _ in "ab"
    )
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    xs = (torch.stack([XS, XS.flip(0)], 1) if "num_streams" in options else XS).to(device)
    for _ in range(2):
        results = []
        for run, owner in [(compiled, model), (plain, plain)]:
            owner.layer.reset_state()
            samples = [x.clone().requires_grad_() for x in xs]
            graphs = [run(x) for x in samples]
            loss = sum(w.square().sum() for _, w in graphs)
            results.append(
                [
                    graphs,
                    torch.autograd.grad(loss, [*kind.differentiable(samples), *owner.parameters()]),
                ]
            )
        torch.testing.assert_close(*results)
        assert_state(model, snapshot(plain), 1e-8)


@torch._dynamo.config.patch(error_on_recompile=True)
def test_the_default_compiler_gives_the_same_graphs_and_gradients_after_later_steps(kind, device):
    options = {"avg_degree": 3, "iterations": 1, "standardize": True}
    plain, model = (Model(kind, **options).to(device, XS.dtype) for _ in range(2))
    results = []
    for run in [plain, torch.compile(model, fullgraph=True)]:
        samples = [x.clone().requires_grad_() for x in XS.to(device)]
        graphs = [run(x) for x in samples]
        loss = sum(weight.square().sum() for _, weight in graphs)
        inputs = [*kind.differentiable(samples), *run.parameters()]
        results.append([graphs, torch.autograd.grad(loss, inputs)])
    torch.testing.assert_close(*results)
    assert_state(model, snapshot(plain), 1e-8)


def test_a_compiled_layer_refuses_bad_input_untouched(kind):
    layer = kind(6, sparse=False, iterations=1)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    compiled(XS[0], kind.cost(6))
    before = snapshot(layer)
    with pytest.raises(ValueError, match="got inf at node 0"):
        compiled(torch.full_like(XS[0], torch.inf), kind.cost(6))
    with pytest.raises(ValueError, match=r"got 0 at pair (0|\[0, 1\])$"):
        compiled(XS[0], 0 * kind.cost(6))
    assert_state(layer, before)


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("streams", [(), (2,)])
def test_steps_and_gradients_read_nothing_back(kind, streams, training):
    with torch.device("meta"):
        model = Model(kind, standardize=True, check_input=False, num_streams=sum(streams) or None)
        xs = torch.empty(3, *streams, 6, 2, requires_grad=True)
    graphs = model.layer.train(training).scan(xs, model.cost())
    sum(w.sum() for _, w in graphs).backward()
    assert graphs[2][0].shape == (2, 30 * max(sum(streams), 1))
    assert model.cost.pair.grad.is_meta


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_agrees_with_the_cpu(kind):
    def run(device):
        xs = stream(40, 20, missing=0.1).to(device).requires_grad_()
        cost = kind.learned_cost(20).to(device, xs.dtype)
        graphs = [*kind(20).to(device, xs.dtype).scan(xs, cost()), learn_graph(xs.T)]
        loss = sum(w.square().sum() for _, w in graphs)
        return graphs, torch.autograd.grad(loss, [*kind.differentiable([xs]), cost.pair])

    torch.testing.assert_close(run("cuda"), run("cpu"), check_device=False, rtol=1e-5, atol=1e-5)


def test_an_exported_program_takes_steps_in_a_new_process(tmp_path):
    expected = []
    for kind, (strict, sparse) in itertools.product(
        kinds.WITH_KERNELS, [(False, True), (True, False)]
    ):
        layer, plain = (kind(6, iterations=1, standardize=True, sparse=sparse) for _ in range(2))
        program = torch.export.export(layer, (XS[0, :, 0],), strict=strict)
        assert_state(layer, snapshot(plain))
        torch.export.save(program, tmp_path / f"{len(expected):02}.pt2")
        expected.append([plain(x) for x in XS[..., 0]])
    torch.save(XS[..., 0], tmp_path / "xs.pt")
    script = """if True:
        import pathlib, torch, torchgl
        models = [torch.export.load(p).module() for p in sorted(pathlib.Path().glob("*.pt2"))]
        torch.save([[model(x) for x in torch.load("xs.pt")] for model in models], "graphs.pt")"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    torch.testing.assert_close(torch.load(tmp_path / "graphs.pt"), expected)


def test_a_layer_with_several_features_says_how_to_export_it_before_its_first_sample(each_class):
    layer, plain = (each_class(6, standardize=True, sparse=False) for _ in range(2))
    with pytest.raises(ValueError, match="call it on one sample and then reset_state"):
        torch.export.export(layer, (XS[0],))
    layer(XS[0])
    layer.reset_state()
    exported = torch.export.export(layer, (XS[0],)).module()
    torch.testing.assert_close([exported(x) for x in XS], [plain(x) for x in XS])


def test_sparse_output_and_eval_mode_compile_too(each_class):
    plain, layer = (each_class(6, avg_degree=3, iterations=1) for _ in range(2))
    compiled, cost = torch.compile(layer, backend="aot_eager"), each_class.cost(6)
    for x in XS:
        torch.testing.assert_close(compiled(x), plain(x))
    torch.testing.assert_close(compiled.eval()(XS[0], cost), plain.eval()(XS[0], cost))
    assert_state(layer, snapshot(plain))


def test_layers_of_other_sizes_compile_in_one_process(kind):
    for n, degree, forgetting in [(6, 2, 0.1), (5, 3, 0.2), (4, 1, 0.3)]:
        options = {"avg_degree": degree, "forgetting": forgetting, "iterations": 1, "sparse": False}
        plain, layer = kind(n, **options).double(), kind(n, **options).double()
        compiled = torch.compile(layer, fullgraph=True, backend="eager")
        torch.testing.assert_close([compiled(x) for x in XS[:3, :n]], plain.scan(XS[:3, :n]))
