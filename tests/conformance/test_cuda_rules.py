"""Rules that torch applies to CUDA tensors alone, applied here to the code that they would take."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch_geometric.data import Data

from tests.helpers.kinds import compiles
from tests.helpers.streams import stream
from torchgl import OPADMM, GapFiller, baselines, fill_gaps, learn_graph, solve
from torchgl.transforms import SmoothGraph

XS = stream(40, 12, 2, missing=0.05, dtype=torch.float32)
LIST = (torch.rand(12, 12, generator=torch.Generator().manual_seed(0)) < 0.6).nonzero().T

# From the list in `torch.use_deterministic_algorithms`, by the names of the operators.
LAYERS = ("pool", "pad", "upsample", "nll_loss", "ctc_loss", "_bag_backward", "grid_sampler")
ALWAYS = {"put", "put_", "histc", "kthvalue", "resize_"}
ORDERING = {"sort", "topk", "median"}  # in which CUDA may put NaN at either end


def is_refused(operator, args, kwargs):
    name = operator.overloadpacket.__name__
    if name in ("median", "nanmedian"):
        return len(args) > 1
    if name in ("cumsum", "cumsum_"):
        return args[0].is_floating_point()
    if name == "bincount":
        return len(args) > 1 and args[1] is not None
    if name.startswith("scatter_reduce"):
        return args[4] == "prod"
    return name in ALWAYS or (name != "constant_pad_nd" and any(word in name for word in LAYERS))


class Deterministic(TorchDispatchMode):
    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if is_refused(operator, args, kwargs):
            raise RuntimeError(f"{operator} has no deterministic form on CUDA")
        if operator.overloadpacket.__name__ in ORDERING and args[0].isnan().any():
            raise RuntimeError(f"{operator} has no fixed place for NaN on CUDA")
        return operator(*args, **kwargs or {})


@pytest.fixture(autouse=True)
def tensor_code(monkeypatch):
    monkeypatch.setenv("TORCHGL_BACKEND", "tensor")


def test_the_stand_in_refuses_what_cuda_does():
    with Deterministic(), pytest.raises(RuntimeError, match="no deterministic form"):
        XS.nanmedian(0)
    with Deterministic(), pytest.raises(RuntimeError, match="no fixed place"):
        XS.argsort()


@compiles
def test_operators_that_read_from_the_device_stay_out_of_cuda_graphs():
    every = [name for name in torch._C._dispatch_get_all_op_names() if name.startswith("torchgl::")]
    operators = [getattr(torch.ops.torchgl, name.split("::")[1]).default for name in every]
    recorded = {op.name() for op in operators if torch.Tag.cudagraph_unsafe not in op.tags}
    assert recorded == {"torchgl::copy", "torchgl::pull_back"}


@pytest.mark.filterwarnings("ignore:there is no reading")
def test_no_nan_is_sorted_where_nodes_and_steps_are_missing():
    xs = stream(40, 12, missing=0.3, dtype=torch.float32)
    xs[:, 3] = xs[:20, 4] = xs[5] = torch.nan
    xs[:, 6] = 0
    with Deterministic():
        graph = OPADMM(12, standardize=True, iterations=1, sparse="padded").scan(xs[:24])[-1]
        streamed = GapFiller(12).scan(xs, graph, return_std=True)
        two_sided = fill_gaps(xs, causal=False, return_std=True)
    assert all(filled.isfinite().all() for filled, _ in (streamed, two_sided))


@pytest.mark.parametrize(
    "options",
    [{}, {"candidates": LIST, "sparse": "padded"}, {"robust": True, "detrend": 4, "period": 3}],
    ids=["plain", "list", "stage"],
)
def test_every_call_of_a_layer_is_deterministic(each_class, options):
    with Deterministic():
        layer = each_class(12, avg_degree=3, standardize=True, **options)
        cost = each_class.learned_cost(12, candidates=options.get("candidates"))
        layer.update(XS[:30])
        graphs = [*layer.scan(XS[30:33].clone().requires_grad_(), cost()), layer.graph(cost())]
        graphs.append(layer.eval()(XS[0], cost()))
        sum(weight.square().sum() for _, weight in graphs).backward()
        layer.with_nodes([3, 2, 1, 0]).load_state_dict(
            layer.with_nodes(range(4)).with_nodes([3, 2, 1, 0]).state_dict()
        )
        cost.with_nodes([3, 2, 1, 0])
    assert cost.pair.grad.any()


@pytest.mark.slow
def test_every_other_public_path_is_deterministic():
    x, wide = XS[..., 0].T.clone().requires_grad_(), stream(12, 230, dtype=torch.float32)
    with Deterministic():
        graphs = [
            learn_graph(x, standardize=True, avg_degree=3),
            learn_graph(x, batch=torch.arange(12) % 2, candidates=LIST),
            learn_graph(wide.T, candidates="auto"),
            *(OPADMM(230, candidates=pairs).scan(wide)[-1] for pairs in (None, "auto")),
            *(
                make(12, alpha=1, beta=1).scan(XS)[-1]
                for make in (baselines.OnlinePG, baselines.OnlineDPG)
            ),
        ]
        z = torch.pdist(x.nan_to_num()).square()
        weights = [solve(z), SmoothGraph(standardize=True)(Data(x=x)).edge_weight]
        weights.append(baselines.padmm(z, alpha=1, beta=1, rho=1, iterations=50))
        weights += [weight for _, weight in graphs]
        sum(weight.square().sum() for weight in weights).backward()
    assert all(weight.any() for weight in weights)
    assert x.grad.any()


def test_a_backward_pass_inside_autocast_keeps_its_precision(each_class, monkeypatch):
    """CUDA's autocast lowers `addmv` too, which the CPU's does not."""
    addmv = torch.addmv

    def lowered(*tensors):
        return addmv(*(t.half() if torch.is_autocast_enabled("cpu") else t for t in tensors))

    monkeypatch.setattr(torch, "addmv", lowered)
    gradients = []
    for enabled in (False, True):
        layer, cost = each_class(12, avg_degree=3), each_class.learned_cost(12)
        with torch.autocast("cpu", torch.float16, enabled):
            sum(weight.square().sum() for _, weight in layer.scan(XS, cost())).backward()
        gradients.append(cost.pair.grad)
    assert gradients[0].any()
    torch.testing.assert_close(*gradients)


def test_buffers_that_fsdp_has_cast_are_refused_by_the_settings_name(any_kind):
    layer = any_kind(12)
    layer(XS[0])
    for buffer in layer.buffers():  # as FSDP does, which never calls `_apply`
        buffer.data = buffer.bfloat16() if buffer.is_floating_point() else buffer
    with pytest.raises(ValueError, match=r"FSDP.*buffer_dtype=None"):
        layer(XS[1])
