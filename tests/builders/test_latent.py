"""`LatentGraph`."""

import copy
import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from benchmarks.helpers.counting import Count
from tests.builders.test_knn import AWKWARD, table
from tests.helpers.kinds import compiles
from torchgl import LatentGraph, solve, weighted_knn_graph

STATES = table(3 * 20, 6).view(3, 20, 6)


def gradient(layer, x):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(layer(x).square().sum(), [x, layer.log_scale])


def solved(x, k, scale):
    """The weights of the manual's formula, from SciPy's distances and `solve`, as a matrix."""
    z = cdist(x, x, "sqeuclidean")
    nearest = np.sort(z)[:, 1 : k + 1]
    local = nearest.mean(1)
    theta = np.sqrt(k * max((1 - local / nearest[:, -1]).mean(), 0.2))
    listed = z <= nearest[:, -1:]
    np.fill_diagonal(listed, False)
    ends = np.stack(np.triu(listed | listed.T).nonzero())
    scaled = scale * (z / np.sqrt(np.outer(local, local)))[tuple(ends)]
    w = solve(torch.tensor(scaled), alpha=theta, beta=theta, candidates=ends)
    matrix = np.zeros_like(z)
    matrix[tuple(ends)] = 0.25 + 0.75 * w / w.mean()
    return torch.tensor((matrix + matrix.T) * listed)


@pytest.mark.parametrize("cosine", [False, True])
def test_each_nodes_sources_are_its_nearest_in_order(cosine):
    x = STATES + (0 if cosine else 1e6)
    (sources, targets), _ = LatentGraph(4, cosine=cosine)(x)
    metric = "cosine" if cosine else "euclidean"
    nearest = [20 * b + cdist(one, one, metric).argsort(1)[:, 1:5] for b, one in enumerate(x)]
    assert sources.tolist() == np.ravel(nearest).tolist()
    assert targets.tolist() == np.arange(60).repeat(4).tolist()


@pytest.mark.parametrize(
    ("n", "features", "k", "scale"), [(37, 8, 5, 1), (207, 32, 10, 1), (60, 3, 8, 0.5)]
)
def test_the_weights_are_close_to_those_of_solve(n, features, k, scale):
    x, layer = table(n, features), LatentGraph(k, dense=True)
    layer.log_scale.data.fill_(math.log(scale))
    expected = solved(x, k, scale)
    assert (layer(x) - expected).norm() < 0.02 * expected.norm()


def test_the_iteration_tends_to_weighted_knn_graph(monkeypatch):
    monkeypatch.setattr("torchgl._builders.latent.ITERATIONS", 300)
    found = LatentGraph(4, dense=True)(STATES[0])
    edge_index, edge_weight = weighted_knn_graph(STATES[0], 4)
    torch.testing.assert_close(found.maximum(found.T)[tuple(edge_index)], edge_weight)


def test_the_dense_matrix_has_a_row_for_each_target():
    (sources, targets), weights = LatentGraph(4)(STATES)
    rows = STATES.flatten(0, 1)
    sums = torch.zeros_like(rows).index_add(0, targets, weights[:, None] * rows[sources])
    torch.testing.assert_close(LatentGraph(4, dense=True)(STATES) @ STATES, sums.view_as(STATES))


@pytest.mark.parametrize("cosine", [False, True])
def test_gradcheck(cosine):
    layer = LatentGraph(3, cosine=cosine)

    def weights(x, log_scale):
        return torch.func.functional_call(layer, {"log_scale": log_scale}, x)[1]

    inputs = STATES[:2, :8, :3].clone(), torch.tensor(0.2).double()
    assert torch.autograd.gradcheck(weights, [part.requires_grad_() for part in inputs])


@pytest.mark.parametrize("name", [*AWKWARD, "zeros", "two nodes"])
@pytest.mark.parametrize("cosine", [False, True])
def test_awkward_points_give_finite_weights_and_gradients(name, cosine):
    x = (AWKWARD | {"zeros": torch.zeros(9, 3), "two nodes": table(2, 3)})[name].float()
    layer = LatentGraph(4, cosine=cosine, dense=True)
    matrix = layer(x)
    assert matrix.isfinite().all()
    assert not matrix.diagonal().any()
    assert ((matrix >= 0.25).sum(1) == min(4, len(x) - 1)).all()
    assert all(part.isfinite().all() for part in gradient(layer, x))


@pytest.mark.parametrize("cosine", [False, True])
def test_saturated_states_have_a_finite_gradient(cosine):
    logits = 20 * table(20 * 200, 4).view(20, 200, 4).float()
    for x in (logits.tanh(), logits.softmax(2)):
        found = gradient(LatentGraph(8, cosine=cosine, dense=True), x)
        assert all(part.isfinite().all() for part in found)


@pytest.mark.parametrize("outlier", [1e6, -1e12])
def test_an_outlier_leaves_the_others_their_neighbours(outlier):
    x, layer = table(200, 8).float(), LatentGraph(8, dense=True)
    x[0, 0] = outlier
    assert torch.equal(layer(x)[1:, 1:] > 0, layer(x[1:]) > 0)


def test_the_scale_stops_where_the_solver_would_fail():
    layer = LatentGraph(4, dense=True)
    layer.log_scale.data.fill_(10)
    expected = solved(STATES[0], 4, math.exp(2))
    assert (layer(STATES[0]) - expected).norm() < 0.25 * expected.norm()


@pytest.mark.parametrize("shape", [(0, 3), (1, 3), (2, 1, 3), (0, 5, 3)])
def test_nothing_to_join(shape):
    edge_index, edge_weight = LatentGraph(2)(torch.ones(shape))
    assert (edge_index.shape, edge_weight.shape) == ((2, 0), (0,))
    assert LatentGraph(2, dense=True)(torch.ones(shape)).shape == (*shape[:-1], shape[-2])


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_nan_stays_within_its_graph(bad):
    x, layer = STATES.clone(), LatentGraph(4, dense=True)
    x[1, 3, 2] = bad
    assert layer(x)[1].isnan().any()
    torch.testing.assert_close(layer(x)[::2], layer(STATES)[::2])
    torch.testing.assert_close(gradient(layer, x)[0][::2], gradient(layer, STATES)[0][::2])
    (sources, targets), _ = LatentGraph(4)(x)
    assert torch.equal(sources // 20, targets // 20)
    assert (sources != targets).all()


@pytest.mark.parametrize("scale", [1e-25, 1e30])
def test_units_do_not_matter(scale):
    x, layer = STATES.float(), LatentGraph(4)
    torch.testing.assert_close(layer(scale * x), layer(x), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_autocast_costs_no_digits(dtype):
    x, layer = (300 * STATES).to(dtype), LatentGraph(4)
    edge_index, edge_weight = layer(x.float())
    with torch.autocast("cpu"):
        torch.testing.assert_close(layer(x), (edge_index, edge_weight.to(dtype)))


def test_vmap():
    layer = LatentGraph(4, dense=True)
    torch.testing.assert_close(torch.vmap(layer)(STATES), layer(STATES))
    each = torch.vmap(torch.func.grad(lambda x: layer(x).square().sum()))(STATES)
    torch.testing.assert_close(each, gradient(layer, STATES)[0])


@pytest.mark.slow
def test_export_with_any_batch_size():
    layer = LatentGraph(4)
    shapes = {"x": {0: torch.export.Dim("batch", max=1024)}}
    program = torch.export.export(layer, (STATES,), dynamic_shapes=shapes).module()
    for x in (STATES[:1], STATES.repeat(2, 1, 1)):
        torch.testing.assert_close(program(x), layer(x))


@pytest.mark.slow
@compiles
def test_onnx():
    layer, x = LatentGraph(4, dense=True).eval(), STATES.float()
    program = torch.onnx.export(layer, (x,), verbose=False)
    torch.testing.assert_close(program(x)[0], layer(x), atol=1e-4, rtol=1e-4)


@pytest.mark.slow
def test_one_compiled_graph_serves_any_batch_size():
    layer = LatentGraph(4, dense=True)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    x = STATES.clone().requires_grad_()
    torch._dynamo.mark_dynamic(x, 0)
    torch.testing.assert_close(compiled(x), layer(x))
    with torch.compiler.set_stance("fail_on_recompile"):
        x = STATES.repeat(2, 1, 1)
        torch.testing.assert_close(gradient(compiled, x), gradient(layer, x))


def test_it_reads_no_value_and_launches_little():
    """A tensor on `meta` has no value to read."""
    layer, x = LatentGraph(10).to("meta"), torch.empty(32, 207, 16, device="meta")
    with Count() as count:
        _, edge_weight = layer(x.requires_grad_())
    assert count.launches <= 200
    assert torch.autograd.grad(edge_weight.sum(), x)[0].shape == x.shape


@pytest.mark.slow
def test_it_needs_no_numba():
    code = (
        "import sys; sys.modules['numba'] = None; import torch, torchgl;"
        "print(len(torchgl.LatentGraph(2)(torch.randn(3, 9, 4))[1]))"
    )
    child = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert child.stdout == "54\n", child.stderr


def test_copies_keep_the_options_and_the_scale():
    layer = LatentGraph(3, cosine=True)
    layer.log_scale.data.fill_(0.5)
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert repr(twin) == "LatentGraph(k=3, cosine=True, dense=False)"
        torch.testing.assert_close(twin(STATES), layer(STATES))
    assert list(layer.state_dict()) == ["log_scale"]
    layer.reset_parameters()
    assert layer.log_scale == 0


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (np.ones((5, 2)), "a tensor, got ndarray"),
        (torch.ones(5, 2, dtype=torch.int64), "floats, got torch.int64"),
        (torch.ones(5), r"\[B, N, F\]"),
        (torch.ones(2, 3, 5, 2), "flatten"),
    ],
)
def test_bad_input(x, message):
    with pytest.raises((TypeError, ValueError), match=message):
        LatentGraph(2)(x)
