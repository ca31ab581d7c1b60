"""The two back ends run one recursion, and the tensor one suits other devices."""

import pytest
import torch

from tests.helpers.kinds import in_tensors
from tests.helpers.streams import adjacency, assert_state, relative, snapshot, stream
from torchgl import OPADMM

OPTIONS = [
    {},
    {"avg_degree": 3, "standardize": True, "forgetting": 0.05},
    {"avg_degree": 2, "iterations": 2, "debias": False, "forgetting": 0.1},
    {"alpha": 2, "beta": 0.5, "forgetting": 0},
    {"alpha": 2, "beta": 0.5, "rho": 0.8},
    {"alpha": 2, "beta": 0.5, "rho": 0.8, "iterations": 5, "standardize": True},
    {"avg_degree": 4, "rho": 0.5},
    {"avg_degree": 3, "robust": True, "standardize": True},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize(  # rows that end before, on and after a vector and a word of bits
    ("n", "features", "missing"), [(5, 1, 0.3), (17, 3, 0.05), (65, 1, 0.0), (131, 2, 0.002)]
)
def test_they_agree_at_every_step(device, options, n, features, missing):
    kernels, plain = OPADMM(n, **options).double(), in_tensors(n, **options).to(device).double()
    cost = None if features == 1 else torch.linspace(0.5, 2, len(kernels.z)).sin()
    for x in stream(40, n, features, missing=missing, seed=n):
        graphs = kernels(x, cost), plain(x.to(device), cost if cost is None else cost.to(device))
        torch.testing.assert_close(*graphs, rtol=1e-8, atol=1e-8, check_device=False)
        assert_state(kernels, snapshot(plain), 1e-8)
    assert kernels.w.any()


@pytest.mark.parametrize(
    ("options", "missing"), [({}, 0.05), ({"avg_degree": 3, "forgetting": 0.02}, 0)], ids=str
)
@pytest.mark.slow
def test_they_agree_where_outliers_break_the_foreseen_limits(options, missing):
    n, generator = 120, torch.Generator().manual_seed(0)
    noise = torch.randn(400, n, 4, generator=generator, dtype=torch.float64)
    xs = noise[..., 0] / noise[..., 1:].norm(dim=-1)  # Student's t
    xs[torch.rand(xs.shape, generator=generator) < missing] = torch.nan
    kernels, plain = OPADMM(n, **options).double(), in_tensors(n, **options).double()
    for x in xs:
        plain.load_state_dict(kernels.state_dict())
        torch.testing.assert_close(kernels(x), plain(x), rtol=1e-8, atol=1e-8)


def test_they_agree_in_float32():
    xs = stream(200, 50, missing=0.1, dtype=torch.float32)
    kernels, plain = OPADMM(50, standardize=True), in_tensors(50, standardize=True)
    kernels.update(xs)
    plain.update(xs)
    assert relative(kernels.w, plain.w) < 0.01


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_block_equals_its_steps(backend, options):
    xs = stream(30, 14, 2, missing=0.1)
    block, steps = OPADMM(14, **options).double(), OPADMM(14, **options).double()
    block.update(xs)
    for x in xs:
        steps(x)
    assert_state(block, snapshot(steps))


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_the_order_of_the_nodes_does_not_matter(backend, options):
    xs = stream(30, 20, missing=0.1)
    order = torch.randperm(20, generator=torch.Generator().manual_seed(0))
    plain, shuffled = OPADMM(20, **options).double(), OPADMM(20, **options).double()
    plain.update(xs)
    shuffled.update(xs[:, order])
    expected = adjacency(plain.graph(), 20)[order][:, order]
    torch.testing.assert_close(adjacency(shuffled.graph(), 20), expected)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_step_reads_nothing_back_from_the_device(options):
    layer = OPADMM(6, **options, sparse=False, check_input=False, device="meta")
    edge_index, edge_weight = layer(torch.empty(6, 2, device="meta"))
    assert (edge_index.shape, edge_weight.shape) == ((2, 30), (30,))
    assert edge_index.is_meta
