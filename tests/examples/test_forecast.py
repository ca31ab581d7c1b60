"""The Lightning example."""

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.image import imread

from examples import forecast
from torchgl import OPADMM

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec)")
TABLE = forecast.simulate(0, steps=150, n=12)  # 105 steps to train on, and 15 to validate


def run(table, monkeypatch):
    """The graphs of two epochs with their validation and of the last pass, and the forecasts."""
    graphs, scan = [], OPADMM.scan

    def recorded(layer, xs, cost):
        graphs.extend(scan(layer, xs, cost))
        return graphs[-len(xs) :]

    with monkeypatch.context() as patch:
        patch.setattr(OPADMM, "scan", recorded)
        forecasts = forecast.train_and_forecast(forecast.Series(table, 3), True, epochs=2)[1]
    return graphs[15:], forecasts  # without the sanity check


def test_the_future_moves_no_earlier_graph_or_forecast(monkeypatch):
    changed = TABLE.copy()
    changed.iloc[123:] = 3 * changed.iloc[123:, ::-1].to_numpy()  # within a batch and a horizon
    (graphs, before), (other_graphs, after) = run(TABLE, monkeypatch), run(changed, monkeypatch)
    first = 2 * 120 + 18
    torch.testing.assert_close(other_graphs[:first], graphs[:first], rtol=0, atol=0)
    torch.testing.assert_close(after[:3], before[:3], rtol=0, atol=1e-5)
    assert not torch.equal(other_graphs[first][1], graphs[first][1])
    assert (after[3] - before[3]).abs().max() > 1


def test_each_epoch_starts_clean_and_prediction_goes_on_from_training(monkeypatch):
    graphs = run(TABLE, monkeypatch)[0]
    assert [t for t, (_, weights) in enumerate(graphs) if not len(weights)] == [0, 1, 120, 121]
    torch.testing.assert_close(graphs[240:255], graphs[225:240], rtol=0, atol=0)


def test_scores_leave_out_missing_targets():
    table = pd.DataFrame({"a": [*range(12), 1, np.nan, 3], "b": [*range(12), 5, 4, np.nan]})
    scores = forecast.Series(table, horizon=2).score(torch.zeros(3, 2, 2))
    targets = np.array([3, 4, 3])  # from step 12: a's 3 and b's 4; from step 13: a's 3
    assert scores == pytest.approx((targets.mean(), np.sqrt((targets**2).mean())))


def test_dead_sensors_and_an_outage_leave_forecasts_finite():
    table = TABLE.assign(stuck=1.0, silent=np.nan)
    table.iloc[30:70] = np.nan
    assert forecast.train_and_forecast(forecast.Series(table, 2), True, 1)[1].isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize("graph", [[], ["--graph", "predictive"]], ids=["smooth", "predictive"])
def test_the_learned_graph_wins_on_the_simulation(tmp_path, capsys, graph):
    forecast.main(
        ["--epochs", "2", "--horizon", "1", "--picture", str(tmp_path / "out.png"), *graph]
    )
    out, err = capsys.readouterr()
    assert "\r" not in out + err  # no progress bars, as this is no terminal
    rows = out.splitlines()[-4:-1]
    last, alone, learned = (np.array(row.split()[-2:], float) for row in rows)
    assert (learned < 0.97 * alone).all()
    assert (alone < last).all()
    assert imread(tmp_path / "out.png").std() > 0.05


def test_a_file_as_published(tmp_path):
    (tmp_path / "in.csv").write_text("when;a;b\n03.01.2020;5;6\n02.01.2020;3,5;-\n01.01.2020;1;2")
    expected = pd.DataFrame({"a": [1, 3.5, 5], "b": [2, np.nan, 6]}, dtype=float)
    pd.testing.assert_frame_equal(forecast.read_table(tmp_path / "in.csv"), expected)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (None, [], "No such file"),
        ("a,b\n1,2\n3,oops\n4,5\n", [], "line 3, column b, got 'oops'"),
        ("a,b\n1,2\n", [], "at least 75 steps"),
        ("a,b\n" + "1,2\n" * 50 + "NA,NA\n" * 50, [], "expected readings in both"),
        (None, ["--horizon", "0"], "--horizon"),
        (None, ["--picture", "absent/out.png"], "there is no absent"),
        (None, ["--picture", "out.txt"], "a picture type"),
    ],
)
def test_bad_input_is_named_before_training(tmp_path, capsys, text, options, message):
    if text:
        (tmp_path / "in.csv").write_text(text)
    with pytest.raises(SystemExit):
        forecast.main(["--data", str(tmp_path / "in.csv"), *options])
    assert message in capsys.readouterr().err


def test_a_centred_forecaster_sees_no_level():
    model, windows = (
        forecast.Forecaster(12, 3, use_graph=False, centred=True),
        torch.randn(2, 12, 12),
    )
    moved = model(windows[..., -1], windows + 50)
    torch.testing.assert_close(moved - 50, model(windows[..., -1], windows), rtol=0, atol=1e-4)


def test_windows_that_are_filled_from_the_graph_keep_readings_and_know_no_future():
    changed = TABLE.copy()
    changed.iloc[123:] *= 3
    series = forecast.Series(TABLE, 3)
    readings, windows, _ = series.loader(0, fill_from_graph=True).dataset.tensors
    other = forecast.Series(changed, 3).loader(0, fill_from_graph=True).dataset.tensors[1]
    assert torch.equal(windows[:123], other[:123])
    assert torch.equal(windows[..., -1][readings.isfinite()], readings[readings.isfinite()])
    assert windows.isfinite().all()
    assert not torch.equal(windows, series.loader(0).dataset.tensors[1])
