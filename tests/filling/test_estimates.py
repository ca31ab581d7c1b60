"""What the filler estimates, on good data and bad."""

import numpy as np
import pandas as pd
import pytest
import torch

from tests.helpers.streams import hostile, stream
from torchgl import OPADMM, GapFiller, fill_gaps
from torchgl.data import Series

EMPTY = torch.empty(2, 0, dtype=torch.int64), torch.empty(0)
COMPLETE = torch.ones(8, 8).nonzero().T, None
PAIR = torch.tensor([[0, 1], [1, 0]])


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def with_gaps(xs, share=0.1):
    return xs.masked_fill(noise(*xs.shape, seed=9).erf().abs() < share, torch.nan)


def last_readings(xs):
    return torch.tensor(pd.DataFrame(xs.numpy()).ffill().to_numpy())


def error(filled, xs, gaps):
    """In the later half."""
    half = len(xs) // 2
    return float((filled - xs)[half:][gaps[half:].isnan()].abs().mean())


@pytest.mark.parametrize("slope", [3, -3])
@pytest.mark.parametrize("weight", [1e-30, -2.0, 1e30])
def test_a_node_that_follows_its_neighbour_is_recovered(slope, weight):
    xs = noise(600, 8)
    xs[:, 1] = slope * xs[:, 0] + 40
    gaps = xs.clone()
    gaps[400::7, 1], gaps[500:560, 1] = torch.nan, torch.nan
    filled = GapFiller(8).scan(gaps, (PAIR[:, :1], torch.tensor([weight])))
    assert error(filled, xs, gaps) < 0.1 * error(last_readings(gaps), xs, gaps)
    backwards = GapFiller(8).scan(gaps, (PAIR[:, 1:], torch.tensor([weight])))
    assert error(backwards, xs, gaps) > 5 * error(filled, xs, gaps)


def test_nothing_is_lost_on_random_walks_and_noise_gets_its_mean():
    walks, white = noise(1500, 8).cumsum(0), noise(1500, 8)
    gaps = with_gaps(walks)
    assert error(fill_gaps(gaps), walks, gaps) < 1.05 * error(last_readings(gaps), walks, gaps)
    gaps = with_gaps(white)
    assert error(fill_gaps(gaps), white, gaps) < 1.05 * error(0 * white, white, gaps)


@pytest.mark.parametrize("seed", range(3))
def test_long_outages_of_short_random_walks_lose_little(seed):
    """Here a fit finds patterns by chance, and the graph follows each walk to others nearby."""
    walks = noise(700, 60, seed=seed).cumsum(0)
    gaps = walks.clone()
    for node in range(60):
        for start in (350 + 2 * node, 520 + 2 * node):
            gaps[start : start + 30, node] = torch.nan
    assert error(fill_gaps(gaps), walks, gaps) < 1.1 * error(last_readings(gaps), walks, gaps)


def test_a_neighbour_that_stops_helping_is_soon_ignored():
    xs = noise(900, 4).cumsum(0).repeat_interleave(2, 1)
    xs[600:, 1::2] = xs[600, 1::2] - (xs[600:, ::2] - xs[600, ::2])  # each twin turns around
    gaps = xs.clone()
    gaps[680:760:4, 1::2] = torch.nan
    twins = torch.stack([torch.arange(8), torch.arange(8) ^ 1]), None
    filled = GapFiller(8).scan(gaps, twins)
    assert error(filled, xs, gaps) < 1.1 * error(last_readings(gaps), xs, gaps)


def test_on_an_empty_graph_a_node_learns_its_own_dynamics():
    xs = noise(3000, 8)
    for t in range(1, len(xs)):
        xs[t] -= 0.8 * xs[t - 1]
    gaps = xs.clone()
    gaps[5::10] = torch.nan
    best = error(-0.8 * xs.roll(1, 0), xs, gaps)
    assert error(GapFiller(8).scan(gaps, EMPTY), xs, gaps) < 1.05 * best


def test_self_loops_change_nothing():
    gaps, index = with_gaps(stream(100, 8)), COMPLETE[0]
    without = GapFiller(8).scan(gaps, (index[:, index[0] != index[1]], None))
    torch.testing.assert_close(GapFiller(8).scan(gaps, COMPLETE), without)


def test_it_starts_with_the_last_reading_and_the_mean_of_the_others():
    nan = torch.nan
    xs = torch.tensor([[nan, nan, nan], [1, nan, nan], [nan, 5, nan], [nan, nan, 7], [nan] * 3])
    expected = torch.tensor([[0.0, 0, 0], [1, 1, 1], [1, 5, 3], [1, 5, 7], [1, 5, 7]])
    assert torch.equal(fill_gaps(xs), expected)


def test_a_constant_stays_itself_and_an_unread_node_disturbs_none():
    xs = stream(400, 8, dtype=torch.float32)
    xs[:, 0], xs[:, 1] = 0.1, torch.nan
    gaps = with_gaps(xs)
    gaps[0] = xs[0]
    filled = GapFiller(8).scan(gaps, COMPLETE)
    assert torch.equal(filled[:, 0], xs[:, 0])
    torch.testing.assert_close(filled[:, 1], (filled.sum(1) - filled[:, 1]) / 7)
    rest = [each[:, 2:] for each in (xs, gaps)]
    assert error(filled[:, 2:], *rest) < 0.8 * error(last_readings(gaps)[:, 2:], *rest)


@pytest.mark.parametrize("step", [3, 250])
def test_a_spike_is_soon_forgotten_and_its_neighbours_stay_in_range(step):
    xs = stream(600, 20)
    gaps = with_gaps(xs)
    gaps[step : step + 2, 0] = xs[step : step + 2, 0]
    graphs, spiked = OPADMM(20, standardize=True).scan(gaps), gaps.clone()
    spiked[step, 0] = 1e9
    clean, filled = (GapFiller(20).scan(each, graphs) for each in (gaps, spiked))
    assert filled[:, 1:].abs().max() < 3 * xs.abs().max()
    assert error(filled, xs, gaps) < 1.1 * error(clean, xs, gaps)


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e4)])
def test_units_and_offsets_do_not_matter(scale, offset):
    gaps = with_gaps(stream(300, 8, dtype=torch.float32))
    gaps[0] = 1
    scales = scale * torch.arange(1, 9)
    moved = GapFiller(8).scan((gaps + offset) * scales, COMPLETE) / scales - offset
    torch.testing.assert_close(moved, GapFiller(8).scan(gaps, COMPLETE), rtol=0, atol=0.05)


@pytest.mark.parametrize("silent", [1, 5, 8])
def test_an_outage_of_thousands_of_steps_stays_bounded_and_costs_no_skill(silent):
    xs = noise(4400, 1).cumsum(0).sin() + 0.1 * noise(4400, 8, seed=1)
    gaps = xs.clone()
    gaps[300:4300, :silent], gaps[4302::5, 0] = torch.nan, torch.nan
    filled = GapFiller(8).scan(gaps.float(), COMPLETE)
    assert filled.abs().max() < 2 * xs.abs().max()
    assert (filled - xs)[4302::5, 0].abs().mean() < 0.15


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_real_readings_come_through_with_their_gradient(dtype):
    gaps = with_gaps(1e4 * stream(80, 8, 2).tanh() * 6.5).to(dtype)
    gaps[40], gaps[41, 0, 0] = torch.nan, -0.0
    read = ~gaps.requires_grad_().isnan()
    filled = GapFiller(8).scan(gaps, COMPLETE)
    assert filled.dtype == dtype
    assert filled.isfinite().all()
    assert torch.equal(filled[read].view(torch.uint8), gaps[read].view(torch.uint8))
    filled.sum().backward()
    assert torch.equal(gaps.grad, read.to(dtype))


@pytest.mark.parametrize("seed", range(12))
def test_the_output_is_finite_on_hostile_streams(seed):
    xs, _ = hostile(seed)
    gaps = with_gaps(xs, 0.3)
    index = torch.randint(xs.shape[1], (2, 40), generator=torch.Generator().manual_seed(seed))
    filler = GapFiller(xs.shape[1], forgetting=[0, 2e-3, 0.1][seed % 3])
    assert filler.scan(gaps, (index, noise(40, seed=seed))).isfinite().all()
    GapFiller(xs.shape[1]).load_state_dict(filler.state_dict())  # which checks the state


def test_each_feature_is_filled_as_if_alone():
    gaps = with_gaps(stream(40, 8, 3))[:31]  # later, the regressions share their mean moments
    together = GapFiller(8).scan(gaps, COMPLETE)
    alone = torch.stack([GapFiller(8).scan(x, COMPLETE) for x in gaps.unbind(-1)], -1)
    torch.testing.assert_close(together, alone)
    xs = stream(400, 20, 3) * torch.tensor([1, 10, 100])
    gaps = with_gaps(xs)
    filled = fill_gaps(gaps)
    for each in zip(filled.unbind(-1), xs.unbind(-1), gaps.unbind(-1), strict=True):
        assert error(*each) < 0.5 * error(last_readings(each[2]), *each[1:])


def test_fill_gaps_is_the_filler_beside_a_layer_and_never_looks_ahead():
    gaps = with_gaps(stream(300, 12))
    layer, filler = OPADMM(12, standardize=True).double(), GapFiller(12).double()
    steps = torch.stack([filler(x, *layer(x)) for x in gaps])
    torch.testing.assert_close(fill_gaps(gaps), steps)
    other = torch.cat([gaps[:70], 9 * gaps[70:].flip(1)])
    assert torch.equal(fill_gaps(other)[:70], fill_gaps(gaps)[:70])


def test_fill_gaps_returns_the_kind_that_it_was_given():
    gaps = with_gaps(stream(60, 4))
    expected, times = fill_gaps(gaps), pd.date_range("2024", periods=60)
    for array in (gaps.numpy(), np.ma.masked_invalid(gaps.numpy())):
        np.testing.assert_array_equal(fill_gaps(array), expected.numpy(), strict=True)
    series = fill_gaps(Series(gaps, list("abcd"), times))
    assert (series.names, series.times is times) == (list("abcd"), True)
    assert torch.equal(series.values, expected)
    table = pd.DataFrame(gaps.numpy(), times, list("abca"))
    pd.testing.assert_frame_equal(
        fill_gaps(table), pd.DataFrame(expected.numpy(), times, [*"abca"])
    )
    assert table.isna().any(axis=None)
    assert fill_gaps(gaps[:0]).shape == (0, 4)


def test_the_columns_of_a_table_keep_their_dtypes():
    table = pd.DataFrame({"a": [2**60 + 1, 2, 3], "b": [0.1, None, 3], "c": [1, None, 3]})
    table = table.astype({"b": "float32", "c": "Int64"})
    expected = table.assign(b=table.b.ffill(), c=[1.0, 1, 3])
    pd.testing.assert_frame_equal(fill_gaps(table), expected, check_exact=True)


def test_fill_gaps_names_bad_input():
    with pytest.raises(ValueError, match=r"shape \[T, N\]"):
        fill_gaps(torch.ones(5))
    with pytest.raises(ValueError, match=r"got inf at node 1 in step 300$"):
        fill_gaps(torch.cat([torch.ones(300, 2), torch.tensor([[0, torch.inf]])]))
    with pytest.raises(TypeError, match="columns of numbers, got 'day'"):
        fill_gaps(pd.DataFrame({"a": [1.0], "day": ["Monday"]}))
