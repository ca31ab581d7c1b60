"""Seeded inputs, and checks that several test files share."""

import numpy as np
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


def by_node(xs):
    """With a node missing whole wherever it lacks a feature."""
    return xs.masked_fill(xs.isnan().any(-1, keepdim=True), torch.nan)


def snapshot(layer):
    return {name: tensor.to("cpu", copy=True) for name, tensor in layer.state_dict().items()}


def assert_state(layer, expected, tolerance=0.0):
    torch.testing.assert_close(snapshot(layer), expected, rtol=tolerance, atol=tolerance)


def adjacency(graph, n):
    edge_index, edge_weight = graph
    return edge_weight.new_zeros(n, n).index_put_(tuple(edge_index), edge_weight)


def relative(a, b):
    return float((a.double() - b.double()).norm() / b.double().norm())


def hostile(seed):
    """Signals of five kinds, in any units, with up to three faults in their first half."""
    g = np.random.default_rng(seed)
    n = int(g.choice([2, 3, 7, 20, 50]))
    x = g.normal(size=(300, n))
    clusters = x + 30 * g.normal(size=(300, n))[:, g.integers(0, n // 5 + 1, n)]
    x = [x, clusters, x.cumsum(0), x.cumsum(1), g.standard_cauchy(x.shape)][g.integers(5)]
    for fault in g.integers(0, 9, g.integers(4)):
        t, some, factor = g.integers(40, 150), g.random(n) < g.random(), 10.0 ** g.integers(-8, 9)
        place, new = [
            ((t, 0), 1e7), (np.s_[t:], x[t:] * factor), (np.s_[t:, some], 0),
            (np.s_[:t, some], np.nan), (np.s_[t:, some], np.nan), (np.s_[:t], 0),
            (g.random(x.shape) < 0.2, np.nan), (np.s_[t:, some], x[t:, :1]),
            (np.s_[:, some], x[:, some] * factor),
        ][fault]  # fmt: skip
        x[place] = new
    options = {"standardize": g.random() < 0.5, "robust": g.random() < 0.3}
    options |= {"forgetting": g.choice([0, 2e-3, 0.05]), "avg_degree": min(n - 1, g.choice([3, 8]))}
    return torch.tensor((x * 10.0 ** g.integers(-9, 10)).clip(-1e15, 1e15)).float(), options


def system(links, steps=1500, seed=0):
    """xⱼ(t) = noise + 0.3 xⱼ(t - 1) + Σ links[i, j] xᵢ(t - 1)."""
    xs = torch.randn(steps, len(links), generator=torch.Generator().manual_seed(seed)).double()
    for t in range(1, steps):
        xs[t] += 0.3 * xs[t - 1] + xs[t - 1] @ links
    return xs


def random_links(n, seed=0, signs=False):
    """Two sources for each node."""
    draws = torch.rand(n, n, generator=torch.Generator().manual_seed(seed)).fill_diagonal_(-1)
    links = torch.zeros(n, n).scatter(0, draws.topk(2, 0).indices, 0.3).double()
    return links * torch.where(draws * 100 % 1 < 0.5, -1, 1) if signs else links
