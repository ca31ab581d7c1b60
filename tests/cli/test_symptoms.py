"""Drift, cycles and outages are told from clean series."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from torchgl._cli import symptoms
from torchgl._core.periods import find_period

STEPS = np.arange(600)[:, None]
CLEAN = {
    "white": lambda e, g: e,
    "persistent": lambda e, g: lfilter([1], [1, -0.9], e, axis=0),
    "a rhythm that loses its phase": lambda e, g: lfilter(
        [1], [1, -1.6, 0.85], e + e[:, :1], axis=0
    ),
    "heavy tails": lambda e, g: g.standard_cauchy(e.shape),
    "counts": lambda e, g: g.poisson(2, e.shape).astype(float),
    "rain": lambda e, g: np.where(e > 0, g.exponential(5, e.shape).round(1), 0),
    "gaps": lambda e, g: np.where(e > 1, np.nan, 60 + e),
    "constant": lambda e, g: np.zeros_like(e),
    "short": lambda e, g: e[:7],
}


def noise(seed):
    generator = np.random.default_rng(seed)
    return generator.normal(size=(600, 12)), generator


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CLEAN)
def test_clean_series_have_no_symptom(name):
    for seed in range(3):
        xs = CLEAN[name](*noise(seed))
        assert (symptoms.drifts(xs), find_period(xs), symptoms.outages(xs)) == (False, None, 0)


@pytest.mark.parametrize("seed", range(3))
def test_walks_and_trends_drift_and_do_not_repeat(seed):
    e, g = noise(seed)
    for xs in (e.cumsum(0), e + STEPS / 100 * g.normal(size=12)):
        assert (symptoms.drifts(xs), find_period(xs)) == (True, None)


def test_one_walk_that_all_nodes_share_is_seldom_misjudged():
    walks = [e[:, :1].cumsum(0) + 0.3 * e for e, _ in map(noise, range(10))]
    assert sum(symptoms.drifts(xs) and not find_period(xs) for xs in walks) >= 8


@pytest.mark.parametrize("length", [2, 7, 24, 25, 50])
def test_the_length_of_a_cycle_is_found_through_drift_and_gaps(length):
    e, g = noise(length)
    xs = e + 2 * np.cos(2 * np.pi * STEPS / length + g.random(12)) + 0.1 * e.cumsum(0)[::-1]
    assert find_period(np.where(g.random(e.shape) < 0.1, np.nan, xs)) == length


def test_zeros_far_from_the_readings_are_outages():
    e, g = noise(0)
    out = g.random(e.shape) < 0.08
    assert symptoms.outages(np.where(out, 0, 60 + 8 * e)) == out.mean()


@pytest.mark.parametrize(
    ("name", "drifts", "length"),
    [("los_speed", False, 288), ("us_employment", True, 12), ("montevideo_bus", False, 24)],
)
@pytest.mark.slow
def test_real_series(shared, name, drifts, length):
    xs = pd.read_csv(shared / "data" / f"{name}.csv").to_numpy(float)
    assert (symptoms.drifts(xs), find_period(xs), symptoms.outages(xs)) == (drifts, length, 0)
