"""Filling from both sides: its parts against plain computations, and the whole against theory."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

from tests.conformance.test_cuda_rules import Deterministic
from tests.filling.test_estimates import noise, with_gaps
from tests.helpers.streams import hostile, stream
from torchgl import fill_gaps
from torchgl._filling import faults
from torchgl._filling.archive import hiding, imputer, model, solver, tables
from torchgl._filling.archive.equations import OWN_LAGS
from torchgl.data import read_series

fill = partial(fill_gaps, causal=False)


def error(filled, truth, gaps):
    return float((filled - truth)[gaps.isnan()].abs().mean())


def interpolated(xs):
    return torch.tensor(pd.DataFrame(xs.numpy()).interpolate(limit_direction="both").to_numpy())


@pytest.mark.parametrize("n", [1, 2, 7, 64, 101])
def test_cyclic_reduction_solves_a_tridiagonal_system(n):
    upper = -noise(n).abs() * (noise(n, seed=1) < 1)
    upper[-1] = 0
    diagonal = 0.01 - upper - upper.roll(1)
    matrix = diagonal.diag() + upper[:-1].diag(1) + upper[:-1].diag(-1)
    b = noise(n, seed=2)
    torch.testing.assert_close(solver.tridiagonal_solver(diagonal, upper)(b), matrix.inverse() @ b)


def test_the_operations_on_rows_are_those_of_pandas(monkeypatch):
    monkeypatch.setattr(tables, "CPU_CHUNK", 100)
    gaps = with_gaps(noise(50, 5), 0.5)
    torch.testing.assert_close(tables.interpolated(gaps.T).T, interpolated(gaps), atol=1e-6, rtol=0)
    for width in (1, 2, 7, 24, 51, 200):
        sums = pd.DataFrame(noise(50, 5).numpy()).rolling(width, 1, center=True).sum()
        np.testing.assert_allclose(tables.moving_sum(noise(50, 5).T, width).T, sums, atol=1e-12)


def test_the_gaps_get_the_posterior_of_the_dense_gaussian(monkeypatch):
    z = with_gaps(stream(60, 4).cumsum(0) / 5, 0.2).T.contiguous()
    z[1, 20:35] = torch.nan
    monkeypatch.setattr(model, "SEASON", 40)
    monkeypatch.setattr(tables, "tile_steps", lambda x: 25)
    fitted = model.Model(z, ridge=200, member=0)
    equations, x, places = fitted._equations, fitted._x, fitted._places
    units = torch.eye(x.numel(), dtype=x.dtype).view(-1, *x.shape)
    a = torch.stack(
        [(equations.residuals(unit) - equations.residuals(0 * unit)).flatten() for unit in units], 1
    )[:, places]
    gaps = model._Gaps(equations, noise(*x.shape).exp(), places)
    precision = gaps.precision.flatten()
    covariance = (a.T @ (precision[:, None] * a) + 1e-6 * torch.eye(len(places))).inverse()
    monkeypatch.setattr(solver, "TOLERANCE", 1e-14)
    monkeypatch.setattr(model, "DRAWS", 150)
    residuals = noise(*x.shape, seed=1)
    expected = -covariance @ a.T @ (precision * residuals.flatten())
    is_real = places % x.shape[1] >= OWN_LAGS  # the very first steps have no equation
    close = partial(torch.testing.assert_close, atol=1e-2)
    close(gaps.minimiser(residuals)[is_real], expected[is_real], rtol=0)
    close(gaps.variance()[is_real], covariance.diagonal()[is_real], rtol=0.3)


def test_an_autoregression_gets_the_error_of_its_best_smoother():
    xs = noise(2000, 6)
    for t in range(1, len(xs)):
        xs[t] -= 0.8 * xs[t - 1]
    gaps = xs.clone()
    gaps[5:-5:10] = torch.nan
    best = -0.8 / (1 + 0.8**2) * (xs.roll(1, 0) + xs.roll(-1, 0))
    assert error(fill(gaps), xs, gaps) < 1.03 * error(best, xs, gaps)


@pytest.mark.parametrize(("steps", "on_noise"), [(150, 1.1), (1500, 1.02)])
def test_it_is_level_with_interpolation_on_walks_and_with_the_mean_on_noise(steps, on_noise):
    walks, white = noise(steps, 20).cumsum(0), noise(steps, 20)
    gaps = with_gaps(walks)
    gaps[60:90, ::4] = torch.nan
    assert error(fill(gaps), walks, gaps) < 1.03 * error(interpolated(gaps), walks, gaps)
    gaps = with_gaps(white)
    assert error(fill(gaps), white, gaps) < on_noise * error(0 * white, white, gaps)


def test_a_long_outage_follows_another_feature_of_the_same_node():
    xs = noise(800, 5, 2).cumsum(0)
    xs[..., 1] = 1000 - 3 * xs[..., 0] + 0.1 * noise(800, 5, seed=1)
    gaps = xs.clone()
    gaps[:150, 0, 1], gaps[300:600, 2, 1] = torch.nan, torch.nan
    assert error(fill(gaps), xs, gaps) < 0.1 * error(fill_gaps(gaps), xs, gaps)


def test_a_cycle_is_found_and_fills_an_outage_of_all_nodes():
    xs = noise(24, 6).repeat(30, 1) + 0.2 * noise(720, 6, seed=1)
    gaps = xs.clone()
    gaps[300:360] = torch.nan
    assert error(fill(gaps), xs, gaps) < 0.25
    assert torch.equal(fill(gaps), fill(gaps, period=24))
    assert error(fill(gaps, period=0), xs, gaps) > 0.5
    assert fill(gaps, period=5000).isfinite().all()


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e9)])
def test_units_and_offsets_do_not_matter(scale, offset):
    gaps = with_gaps(stream(200, 8))
    scales = scale * torch.arange(1, 9)
    moved = fill((gaps + offset) * scales) / scales - offset
    torch.testing.assert_close(moved, fill(gaps), rtol=0, atol=0.01)


@pytest.mark.parametrize("every", [2, 6, 40])
@pytest.mark.parametrize("slow", [3, 12])
def test_channels_that_are_read_every_few_steps(every, slow):
    day = torch.arange(720)[:, None].mul(2 * torch.pi / 24).sin()
    xs = 3 * day + 0.3 * stream(720, 12).cumsum(0)
    gaps = xs.clone()
    gaps[torch.arange(720) % every > 0, :slow] = torch.nan
    filled, std = fill(gaps, return_std=True)
    most = 0.7 if slow == 3 and every > 2 else 1.05
    assert error(filled, xs, gaps) < most * error(interpolated(gaps), xs, gaps)
    assert ((filled - xs).abs() <= 1.645 * std)[gaps.isnan()].double().mean() > 0.8


@pytest.mark.filterwarnings("error::UserWarning")
def test_another_level_is_no_fault_and_lasts_to_the_end():
    xs = (60 + stream(600, 8).cumsum(0) / 5).round()
    xs[450:, 0] += 1000
    gaps = with_gaps(xs)
    gaps[590:, 0] = torch.nan
    filled, std = fill(gaps, limit=20, return_std=True)
    assert (filled - xs)[460:, 0].abs().max() < 5
    assert 0.2 < std[-1, 0] < 5


def test_constant_binary_and_rare_channels():
    xs = stream(400, 12)
    xs[:, 0], xs[:, 1] = 0.1, xs[:, 4] > 0
    gaps = with_gaps(xs, 0.2)
    gaps[:, 2:4] = torch.nan
    gaps[100, 2], gaps[[100, 200, 300], 3] = 7, torch.tensor([1.0, 3, 2]).double()
    filled, std = fill(gaps, return_std=True)
    assert (set(filled[:, 0].tolist()), set(std[:, 0].tolist())) == ({0.1}, {0})
    assert 0 <= filled[:, 1].min() <= filled[:, 1].max() <= 1
    assert (filled[:, 1].round() == xs[:, 1])[gaps[:, 1].isnan()].double().mean() > 0.85
    torch.testing.assert_close(filled[:, 2:4], interpolated(gaps[:, 2:4]))
    assert (std[0, 2:4] > 1).all()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_real_readings_come_through_with_their_gradient(dtype):
    gaps = with_gaps(6.5e4 * stream(80, 8, 2).tanh()).to(dtype)
    gaps[40], gaps[41, 0, 0] = torch.nan, -0.0
    read = ~gaps.requires_grad_().isnan()
    filled, std = fill(gaps, return_std=True)
    assert filled.dtype == std.dtype == dtype
    assert torch.stack([filled, std]).isfinite().all()
    assert torch.equal(filled[read].view(torch.uint8), gaps[read].view(torch.uint8))
    filled.sum().backward()
    assert torch.equal(gaps.grad, read.to(dtype))


def test_it_repeats_and_leaves_the_input_and_the_generator_alone():
    gaps = with_gaps(stream(100, 6)).float()
    given, generator = gaps.clone(), torch.get_rng_state()
    first = fill(gaps, return_std=True)
    assert torch.equal(generator, torch.get_rng_state())
    torch.testing.assert_close(gaps, given, equal_nan=True)
    torch.rand(1)
    for context in (torch.autocast("cpu", torch.bfloat16), Deterministic(), torch.inference_mode()):
        with context:
            torch.testing.assert_close(fill(gaps, return_std=True), first, rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(12))
def test_the_output_is_finite_on_hostile_streams(seed):
    gaps = with_gaps(hostile(seed)[0], [0.02, 0.3, 0.9][seed % 3])
    for causal in (True, False):
        assert torch.stack(fill_gaps(gaps, causal=causal, return_std=True)).isfinite().all()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("steps", [0, 1, 2, 5, 13, 14, 20])
def test_any_short_series_is_filled(steps):
    for gaps in (with_gaps(noise(steps, 2)), torch.full((steps, 2, 3), torch.nan)):
        gaps[:1, 0] = torch.nan
        for causal in (True, False):
            assert torch.stack(fill_gaps(gaps, causal=causal, return_std=True)).isfinite().all()


def test_long_work_shows_progress_and_short_work_none(monkeypatch, capsys):
    gaps = with_gaps(stream(60, 4))
    fill(gaps)
    assert not capsys.readouterr().err
    monkeypatch.setattr(imputer, "PROGRESS_DELAY", 0)
    fill(gaps)
    assert "Filling" in capsys.readouterr().err


def test_only_values_apart_from_the_bulk_are_implausible():
    random = np.random.default_rng(0)
    rain = random.exponential(2, 500).round(1) * (random.random(500) < 0.1)
    machine = random.normal(100, 1, 500) * (np.arange(500) % 50 < 30)
    rows = [random.lognormal(0, 1, 500), rain, machine, random.random(500) < 0.01, np.ones(500)]
    x = torch.tensor(np.stack(rows))
    assert not faults.find(x).faults.any()
    is_code = torch.tensor(random.random(x.shape) < 0.3)
    for code in (-999, 9999):
        assert torch.equal(faults.find(x.masked_fill(is_code, code)).faults[:4], is_code[:4])


@pytest.mark.parametrize("share", [0.0001, 0.1, 0.7])
def test_hidden_readings_are_enough_and_leave_enough(share):
    read = (noise(40, 100).erf().abs() > share).repeat_interleave(10, 1)
    read[0, :10] = False
    hidden = hiding.like_the_gaps(read, features=1)
    assert not (hidden & ~read).any()
    assert 0.01 < hidden.sum() / read.sum() < 0.3
    assert (2 * hidden.sum(1) <= read.sum(1)).all()
    assert (hidden[:, 1:] & hidden[:, :-1]).sum() > (0.5 if share > 0.01 else 0.2) * hidden.sum()


@pytest.mark.slow
def test_beijing_is_filled_better_than_by_the_published_networks(shared):
    truth, gaps = (
        read_series(shared / "data" / f"beijing_pm25{suffix}.csv") for suffix in ("", "_masked")
    )
    filled = fill(gaps).values
    tested = gaps.values.isnan() & torch.tensor(gaps.times.month.isin([3, 6, 9, 12]))[:, None]
    assert (filled - truth.values)[tested].abs().nanmean() < 10
    assert filled.min() >= 0
    assert fill_gaps(gaps).values.min() >= 0
