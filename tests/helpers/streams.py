"""Seeded inputs, and checks that several test files share."""

import torch


def stream(steps, n, features=None, *, missing=0.0, seed=0, dtype=torch.float64):
    """Noisy waves on a ring, so that near nodes agree: [T, N] or [T, N, F]."""
    g = torch.Generator().manual_seed(seed)
    angles = 2 * torch.pi * torch.rand(n, 1, generator=g, dtype=dtype) * torch.arange(1, 4)
    waves = torch.cat([angles.sin(), angles.cos()], 1)
    xs = waves @ torch.randn(steps, 6, features or 1, generator=g, dtype=dtype)
    xs += 0.3 * torch.randn(xs.shape, generator=g, dtype=dtype)
    xs[torch.rand(xs.shape, generator=g) < missing] = torch.nan
    return xs if features else xs[..., 0]


def snapshot(layer):
    return {name: tensor.to("cpu", copy=True) for name, tensor in layer.state_dict().items()}


def assert_state(layer, expected, tolerance=0.0):
    torch.testing.assert_close(snapshot(layer), expected, rtol=tolerance, atol=tolerance)


def adjacency(graph, n):
    edge_index, edge_weight = graph
    return edge_weight.new_zeros(n, n).index_put_(tuple(edge_index), edge_weight)


def relative(a, b):
    return float((a.double() - b.double()).norm() / b.double().norm())
