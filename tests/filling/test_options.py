"""Bounds, the limit and the standard deviations, in a stream and in an archive."""

import io
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

from tests.filling.test_estimates import COMPLETE, noise, with_gaps
from tests.helpers.kinds import compiles
from tests.helpers.streams import assert_state, snapshot, stream
from torchgl import GapFiller, fill_gaps
from torchgl.data import Series

GAPS = with_gaps(stream(90, 8, 2), 0.2)


@pytest.fixture(params=[True, False], ids=["causal", "both sides"])
def fill(request):
    return partial(fill_gaps, causal=request.param)


@pytest.mark.parametrize(
    ("bounds", "low", "high"),
    [
        ((0, None), 0, np.inf),
        ((None, [0.5, None]), -np.inf, np.array([0.5, np.inf])),
        ((-torch.arange(8) / 8, 1), -np.arange(8)[:, None] / 8, 1),
        ((np.zeros((8, 2)), [[1, 2]]), 0, np.array([1, 2])),
    ],
)
def test_bounds_hold_the_estimates_and_not_the_readings(fill, bounds, low, high):
    expected = np.where(GAPS.isnan(), fill(GAPS).numpy().clip(low, high), GAPS)
    np.testing.assert_array_equal(fill(GAPS, bounds=bounds), expected)
    free = GapFiller(8).scan(GAPS, COMPLETE).numpy()
    expected = np.where(GAPS.isnan(), free.clip(low, high), GAPS)
    np.testing.assert_array_equal(GapFiller(8, bounds=bounds).scan(GAPS, COMPLETE), expected)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
def test_rounding_does_not_cross_a_bound(dtype):
    estimates = fill_gaps(GAPS.to(dtype), bounds=(-0.1, 0.1))[GAPS.isnan()].double()
    assert 0.099 < estimates.abs().max() <= 0.1


def test_bounds_go_by_name_in_a_table():
    table = pd.DataFrame(GAPS[..., 0].numpy(), columns=list("abcdefgh"))
    filled = fill_gaps(table, bounds=({"c": 5}, pd.Series({"h": -5, "a": -7})))[table.isna()]
    assert [set(filled[name].dropna()) for name in "ach"] == [{-7}, {5}, {-5}]
    with pytest.raises(ValueError, match="names, got one for 'z'"):
        fill_gaps(table, bounds=({"z": 0}, None))


@pytest.mark.parametrize(
    ("bounds", "error", "message"),
    [
        (0, TypeError, "(low, high), as in (0, None), got 0"),
        (("a", 1), TypeError, "a number or a list of numbers, got 'a'"),
        ((2, 1), ValueError, "low ≤ high, got 2 and 1"),
        (([3] * 8, [1, 4]), ValueError, "low ≤ high, got 3 and 1"),
        ((np.inf, None), ValueError, "bounds that a reading can have"),
        (([0, 0, 0], None), ValueError, "each of 8 nodes or each of 2 features, got shape [3]"),
    ],
)
def test_bad_bounds_are_named_before_any_step(bounds, error, message):
    with pytest.raises(error, match=re.escape(message)):
        fill_gaps(GAPS, bounds=bounds)
    made = []

    def make_and_scan():
        made.append(GapFiller(8, bounds=bounds))
        made[0].scan(GAPS, COMPLETE)

    with pytest.raises(error, match=re.escape(message)):
        make_and_scan()
    for filler in made:
        assert_state(filler, snapshot(GapFiller(8)))


def test_bounds_that_could_be_by_node_or_by_feature_are_refused():
    with pytest.raises(ValueError, match=re.escape("[2, 1] for the nodes, or [1, 2] for the")):
        fill_gaps(GAPS[:, :2], bounds=([0, 1], None))


def test_bounds_follow_their_nodes_and_a_pickle():
    filler = GapFiller(8, bounds=(list(range(10, 18)), [50, 60]))
    filler.scan(GAPS, COMPLETE)
    torch.save(filler.with_nodes([5, -1]), file := io.BytesIO())
    with torch.serialization.safe_globals([GapFiller]):
        moved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    filled = moved(torch.full((2, 2), torch.nan), torch.tensor([[0], [1]]))
    assert filled[0].tolist() == [15, 15]
    assert filled[1].max() < 10
    assert "bounds=([[15.0], [-inf]], [[50.0, 60.0]])" in repr(moved)


@pytest.mark.filterwarnings("ignore:there is no reading")
@pytest.mark.parametrize("limit", [1, 3])
def test_the_limit_is_that_of_pandas(limit):
    table = pd.DataFrame(with_gaps(stream(80, 6), 0.6).numpy()).assign(never=np.nan)
    for causal, like in [
        (True, table.ffill(limit=limit)),
        (False, table.interpolate(limit=limit, limit_direction="both")),
    ]:
        filled, std = fill_gaps(table, causal=causal, limit=limit, return_std=True)
        pd.testing.assert_frame_equal(filled, fill_gaps(table, causal=causal).mask(like.isna()))
        assert std.isna().equals(like.isna())
    assert fill_gaps(table, limit=0).equals(table)


@pytest.mark.parametrize("kind", ["ring", "walks", "heavy tails"])
def test_intervals_hold_nine_tenths_of_the_truth(fill, kind):
    truth = {
        "ring": stream(900, 24),
        "walks": noise(900, 24).cumsum(0),
        "heavy tails": stream(900, 24) * noise(900, 24, seed=3).mul(0.7).exp(),
    }[kind]
    gaps = with_gaps(truth)
    for node in range(24):
        gaps[100 + 30 * node : 125 + 30 * node, node] = torch.nan
    filled, std = fill(gaps, return_std=True)
    assert torch.equal(filled, fill(gaps))
    assert torch.equal(std > 0, gaps.isnan())
    assert 0.85 < ((filled - truth).abs() <= 1.645 * std)[gaps.isnan()].double().mean() < 0.96


def test_the_std_of_a_random_walk_is_that_of_theory():
    gaps = with_gaps(noise(1200, 30).cumsum(0), 0.05)
    gaps[600:636] = torch.nan
    walks = noise(1200, 30).cumsum(0)
    gaps[[599, 636]] = walks[[599, 636]]
    age = torch.arange(1, 37.0, dtype=torch.float64)
    for causal, variance in [(True, age), (False, age * (37 - age) / 37)]:
        std = fill_gaps(gaps, causal=causal, return_std=True)[1][600:636].mean(1)
        torch.testing.assert_close(std, variance.sqrt(), rtol=0.25, atol=0)


def test_std_is_of_the_inputs_kind(fill):
    gaps = GAPS[..., 0].float()
    times = pd.date_range("2024", periods=90)
    std = fill(gaps, return_std=True)[1]
    np.testing.assert_array_equal(fill(gaps.numpy(), return_std=True)[1], std.numpy(), strict=True)
    assert torch.equal(fill(Series(gaps, list("abcdefgh"), times), return_std=True)[1].values, std)
    table = fill(pd.DataFrame(gaps.numpy(), times), return_std=True)[1]
    pd.testing.assert_frame_equal(table, pd.DataFrame(std.numpy(), times))
    whole, zeros = fill(torch.ones(4, 3, dtype=torch.int64), return_std=True)
    assert (whole.dtype, zeros.tolist()) == (torch.int64, [[0] * 3] * 4)


def test_other_bad_options_are_named():
    with pytest.raises(ValueError, match="limit to be at least 0, got -1"):
        fill_gaps(GAPS, limit=-1)
    with pytest.raises(ValueError, match="period to be at least 2, got 1"):
        fill_gaps(GAPS, causal=False, period=1)
    with pytest.warns(UserWarning, match="period has no effect on a causal fill"):
        fill_gaps(GAPS, period=24)


@compiles
@pytest.mark.slow
def test_bounds_and_std_compile():
    filler, plain = (GapFiller(8, bounds=(0, [1, 2])) for _ in range(2))
    compiled = torch.compile(filler, fullgraph=True)
    for x in GAPS[:40].float():
        expected = plain(x, *COMPLETE, return_std=True)
        torch.testing.assert_close(compiled(x, *COMPLETE, return_std=True), expected)
