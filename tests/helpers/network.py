"""A small simulated network with all that real ones have, and its tidy twin."""

import torch

STEPS, NODES, FEATURES = 560, 12, 3
GROUP = torch.arange(NODES) // 4  # of nodes that move together, and of which each leads the next
LATE, OUT, FAULTY = 1, 5, 9  # the nodes that start late, have an outage, and send a fault code


def tidy():
    """[T, N, F]: a temperature, a pressure and a concentration, which share a season."""
    generator = torch.Generator().manual_seed(0)
    weather = torch.randn(STEPS + 1, 3, FEATURES, generator=generator, dtype=torch.float64)[
        :, GROUP
    ]
    private = torch.randn(STEPS, NODES, FEATURES, generator=generator, dtype=torch.float64)
    season = torch.linspace(0, 5, STEPS, dtype=torch.float64).sin()[:, None, None]
    xs = 2 * season + weather[1:] + 0.8 * weather[:-1] + 0.5 * private
    for t in range(1, STEPS):
        xs[t] += 0.3 * xs[t - 1].view(3, 4, FEATURES).roll(1, 1).view(NODES, FEATURES)
    return xs * torch.tensor([4, 600, 1e-3]) + torch.tensor([15, 101_000, 0.02])


def as_it_comes():
    xs = tidy()
    xs[torch.rand(xs.shape, generator=torch.Generator().manual_seed(1)) < 0.03] = torch.nan
    xs[:, 0, 2] = xs[:, 4, 1] = xs[:, 8, :2] = torch.nan  # absent instruments
    xs[:380, LATE] = xs[:300, 2, 0] = torch.nan  # a late station, and a late instrument
    xs[200:420, OUT] = torch.nan
    xs[250:254, FAULTY, 0] = -999
    return xs
