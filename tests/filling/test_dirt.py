"""No absurd estimate, from either side of a gap, on readings as they come."""

import copy
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

from tests.filling.test_estimates import COMPLETE, last_readings, noise, with_gaps
from tests.helpers.streams import stream
from torchgl import OPADMM, GapFiller, fill_gaps
from torchgl._filling import faults

TRUTH = 60 + 5 * stream(700, 12)
GAPS = with_gaps(TRUTH, 0.2)
GAPS[0] = TRUTH[0]

pytestmark = pytest.mark.filterwarnings("ignore:.*lie far from all the others")


@pytest.fixture(params=[True, False], ids=["causal", "both sides"])
def fill(request):
    return partial(fill_gaps, causal=request.param)


def error(filled, steps, truth=TRUTH):
    """That of node 0, in its gaps among these steps."""
    return float((filled - truth)[steps, 0][GAPS[steps, 0].isnan()].abs().mean())


def inverters(steps=700):
    sun = (-torch.cos(torch.arange(steps) * 2 * torch.pi / 96) - 0.1).clamp(min=0)[:, None]
    return 142 * sun * (0.7 + 0.1 * noise(steps, 1) + 0.03 * noise(steps, 8, seed=1))


def test_estimates_stay_near_the_range_and_keep_its_sign(fill):
    gaps = with_gaps(inverters())
    gaps[0], gaps[50:130, 0], gaps[200:500, 1:4] = 0, torch.nan, torch.nan
    filled = fill(gaps)
    assert filled.min() == 0
    assert (filled.amax(0) <= 1.1001 * gaps.nan_to_num().amax(0)).all()
    assert fill(-gaps).max() == 0


def test_a_long_night_does_not_restart_an_inverters_units():
    """Beside it, other nodes go on moving, as they would beside a variance that is too large."""
    xs = GAPS[:, :8].clone()
    xs[300:, 0] = 0 * xs[300:, 0]
    filler = GapFiller(8).double()
    filler.scan(xs, COMPLETE)
    assert filler._variance[0] > 100


def test_an_outage_that_starts_at_night_follows_the_sun(fill):
    truth = inverters()
    gaps = truth.clone()
    gaps[590:660, 0] = torch.nan
    assert (fill(gaps) - truth)[590:660, 0].abs().mean() < 0.15 * truth[590:660, 0].mean()


@pytest.mark.parametrize(
    ("start", "burst"),
    [
        (300, torch.full([5], 9999.0)),
        (200, torch.full([150], -999.0)),
        (200, 3000 * noise(60)),
    ],
    ids=["five codes", "a stuck code", "wild noise"],
)
def test_a_node_is_soon_as_good_as_before_a_burst(fill, start, burst):
    dirty = GAPS.clone()
    dirty[start : start + len(burst), 0] = burst
    filled = fill(dirty)
    assert error(filled, np.s_[400:]) < 1.3 * error(fill(GAPS), np.s_[400:])
    assert torch.equal(filled[start : start + len(burst), 0], burst.double())
    assert 0 < filled[:, 1:].min() < filled[:, 1:].max() < 120


def test_codes_in_the_first_steps_are_got_over():
    dirty = GAPS.clone()
    dirty[3:8, 0] = 9999
    graphs = OPADMM(12, standardize=True).scan(GAPS)
    clean, filled = (GapFiller(12).scan(xs, graphs) for xs in (GAPS, dirty))
    assert error(filled, np.s_[200:]) < 1.2 * error(clean, np.s_[200:])


@pytest.mark.parametrize("codes", [1, 6])
def test_a_code_before_an_outage_is_not_repeated(fill, codes):
    dirty = GAPS.clone()
    dirty[300 - codes : 300, 0], dirty[300:400, 0] = -999, torch.nan
    assert (fill(dirty) - TRUTH)[300:400, 0].abs().mean() < 0.5 * TRUTH[:, 0].std()


def test_frequent_codes_at_all_nodes_are_named_and_not_followed(fill):
    is_code = noise(700, 12, seed=4) > 1.8
    is_code[:40] = False
    dirty = GAPS.masked_fill(is_code, -999)
    with pytest.warns(
        UserWarning, match=rf"^readings at nodes 0, .* -999 \({int(is_code.sum())} in all"
    ):
        filled = fill(dirty)
    assert (filled - TRUTH)[dirty.isnan()].abs().max() < 40


@pytest.mark.parametrize("steps", [12, 24, 48])
def test_a_short_series_around_zero_has_hardly_any_faults(steps):
    white = noise(1000, steps)
    for table in (white, white + 1.5, white.cumsum(1)):
        assert faults.find(table).faults.any(1).sum() < 10


@pytest.mark.parametrize(("steps", "code"), [(12, -99), (700, -9)])
def test_a_small_code_is_found_by_its_sign(steps, code):
    cloud_cover = torch.arange(steps)[None] % 9.0
    cloud_cover[0, -1] = code
    assert torch.equal(faults.find(cloud_cover).faults, cloud_cover == code)


def test_a_true_change_of_level_is_followed(fill):
    truth = TRUTH.clone()
    truth[500:, 0] += 5000
    filled = fill(truth.where(~GAPS.isnan(), torch.nan))
    assert error(filled, np.s_[560:], truth) < 3 * TRUTH[:, 0].std()
    assert error(filled, np.s_[100:480], truth) < TRUTH[:, 0].std()


@pytest.mark.parametrize("idle", [0, 20])
def test_a_machine_that_is_off_is_not_filled_as_running(fill, idle):
    truth = TRUTH.clone()
    is_off = torch.arange(700) % 200 < 80
    truth[:, 0] = torch.where(is_off, idle, TRUTH[:, 0] + 400)
    gaps = truth.clone()
    gaps[[204, 410, 411, 630, 650], 0] = torch.nan
    assert (fill(gaps) - truth).abs().max() < 400 / 3


def test_a_new_set_point_is_followed_in_the_end():
    xs = GAPS.clone()
    xs[300:, 0] = torch.where(GAPS[300:, 0].isnan(), torch.nan, 900)
    assert fill_gaps(xs)[400:, 0].tolist() == [900] * 300


def test_the_calm_after_a_wave_is_filled_as_well_as_by_the_last_reading(fill):
    random = np.random.default_rng(0)
    day = np.arange(900)[:, None] - random.normal(0, 8, 12)
    cases = (5 + 3000 * np.exp(-(((day - 200) / 35) ** 2))) * random.lognormal(0, 0.7, 12)
    truth = torch.tensor(random.poisson(cases)).double()
    gaps = with_gaps(truth)
    calm = gaps[380:].isnan()
    ours, last = (
        (filled - truth)[380:][calm].abs().mean() for filled in (fill(gaps), last_readings(gaps))
    )
    assert ours < 1.2 * last


def test_a_block_equals_its_steps_around_faults():
    dirty = GAPS[:120, :8].clone()
    dirty[63:66, 0], dirty[70:100, 1] = 9999, 3000 * noise(30)
    filler = GapFiller(8).double()
    steps = [filler(x, *COMPLETE, return_std=True) for x in dirty]
    whole = GapFiller(8).double().scan(dirty, COMPLETE, return_std=True)
    torch.testing.assert_close(
        [torch.stack(part) for part in zip(*steps, strict=True)], list(whole)
    )


def weather(steps=60):
    """Two thermometers, of which the first starts late, and two barometers."""
    xs = torch.tensor([20, 21, 101_000, 101_200]) + noise(steps, 4)
    xs[:40, 0] = torch.nan
    return xs


@pytest.mark.filterwarnings("error")
def test_an_unread_node_takes_its_neighbours_units():
    xs = weather()
    edges = torch.tensor([[1, 0, 2, 3], [0, 1, 3, 2]])
    assert torch.equal(GapFiller(4).double().scan(xs, (edges, None))[:40, 0], xs[:40, 1])
    two = torch.tensor([[2, 3], [0, 0]]), torch.tensor([3.0, -1.0])
    filled = GapFiller(4).double()(xs[0], *two)
    assert float(filled[0]) == pytest.approx(float(0.75 * xs[0, 2] + 0.25 * xs[0, 3]))


def test_an_unread_node_among_mixed_units_is_named():
    table = pd.DataFrame(weather().numpy(), columns=["t1", "t2", "p1", "p2"])
    named = partial(pytest.warns, UserWarning, match="^node 't1' had .* Scale the nodes alike")
    no_edges = torch.empty(2, 0, dtype=torch.int64)
    with named():
        fill_gaps(table)
    with named():
        fill_gaps(table.assign(t1=np.nan), causal=False)
    with named():
        GapFiller(4).scan(table, (no_edges, None))
    filler = GapFiller(4)
    with named():
        [filler(row, no_edges) for _, row in table.iterrows()]
    with warnings.catch_warnings(action="error"):
        assert fill_gaps(table, limit=5).t1[:40].isna().all()
        assert fill_gaps(table, causal=False).t1.between(15, 25).all()
        fill_gaps((table - table.mean()) / table.std())


@pytest.mark.filterwarnings("error")
def test_a_logger_that_starts_late_is_named_or_filled_in_its_units():
    """Each of two loggers has two instruments, so the only lenders are in different units."""
    truth = torch.tensor([8, 2100, 8, 2100]) * (1 + 0.01 * noise(40, 4))
    gaps = truth.clone()
    gaps[:8, 2:] = torch.nan
    with pytest.warns(UserWarning, match="^nodes 2, 3 had to be filled"):
        fill_gaps(gaps)
    torch.testing.assert_close(fill_gaps(gaps, causal=False), truth, rtol=0.05, atol=0)


def test_a_late_node_is_named_if_its_own_readings_prove_the_estimates_far_off():
    xs = 5 * noise(100, 4) + 8
    xs[:, 0] = 1.02 + 0.01 * noise(100)
    xs[:40, 0] = torch.nan
    with pytest.warns(UserWarning, match="^node 0 had to be filled"):
        fill_gaps(xs)


def test_a_node_with_no_reading_at_all_is_named(fill):
    xs = GAPS[:80].clone()
    xs[:, 3] = torch.nan
    with pytest.warns(UserWarning, match="no reading at all of node 3, "):
        filled, std = fill(xs, return_std=True)
    others = filled[:, np.arange(12) != 3]
    torch.testing.assert_close(filled[:, 3], others.quantile(0.5, 1), rtol=1e-5, atol=0)
    assert ((filled - TRUTH[:80]).abs() < 1.645 * std)[:, 3].double().mean() > 0.7


def test_a_filler_in_eval_mode_passes_over_a_code_too():
    filler = GapFiller(8).double()
    filler.scan(GAPS[:300, :8], COMPLETE)
    x = GAPS[300, :8].index_fill(0, torch.tensor(1), torch.nan)
    filled = copy.deepcopy(filler).eval()(x.index_fill(0, torch.tensor(0), 9999), *COMPLETE)
    expected = filler.eval()(x.index_fill(0, torch.tensor(0), torch.nan), *COMPLETE)
    assert torch.equal(filled[1:], expected[1:])
