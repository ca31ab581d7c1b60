"""The example that goes from a table with gaps to a served model."""

import pytest
import torch

from examples import train_and_serve
from examples.train_and_serve import Forecaster
from tests.helpers.streams import stream

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec)")


def test_one_checkpoint_holds_all_that_serving_needs(tmp_path):
    xs = 100 + 5 * stream(160, 10, missing=0.2, dtype=torch.float32)
    xs[:, 0], xs[:, 1], xs[145] = 3, torch.nan, torch.nan
    train_and_serve.train(xs[:128], True, 1, tmp_path / "model.ckpt")
    served = Forecaster.load_from_checkpoint(tmp_path / "model.ckpt").eval()
    trained_graph = served.layer.graph()
    forecasts = torch.stack([served.serve(row) for row in xs[128:]])
    assert forecasts.isfinite().all()
    assert not torch.equal(served.layer.graph()[1], trained_graph[1])

    unbroken = Forecaster(10, True)
    trained_part = {
        k: t for k, t in served.state_dict().items() if not k.startswith(("layer", "filler"))
    }
    unbroken.load_state_dict(trained_part, strict=False)
    windows = unbroken.observe(xs)[-train_and_serve.WINDOW :].T
    expected = unbroken(windows) * served.std + served.mean
    torch.testing.assert_close(forecasts[-1], expected, rtol=0, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("real", [False, True])
def test_the_learned_graph_wins(request, capsys, real):
    data = request.getfixturevalue("shared") / "data" / "beijing_pm25.csv" if real else None
    train_and_serve.main(["--epochs", "2", *(["--data", str(data)] if real else [])])
    alone, learned = (float(row.split()[-2]) for row in capsys.readouterr().out.splitlines()[-2:])
    assert learned < 0.98 * alone


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "No such file"),
        ("a,b\n1,2\n", "at least 60 rows"),
        ("a,b\n" + "1,2\n" * 50 + "NA,NA\n" * 50, "expected readings in both"),
    ],
)
def test_bad_input_is_named_before_training(tmp_path, capsys, text, message):
    if text:
        (tmp_path / "in.csv").write_text(text)
    with pytest.raises(SystemExit):
        train_and_serve.main(["--data", str(tmp_path / "in.csv")])
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("features", [None, 2])
def test_a_served_model_goes_through_a_change_of_sensors(tmp_path, features):
    xs = 100 + 5 * stream(260, 11, features, missing=0.05, dtype=torch.float32)
    train_and_serve.train(xs[:128, :10], True, 1, tmp_path / "model.ckpt", horizon=2)
    old = Forecaster.load_from_checkpoint(tmp_path / "model.ckpt").eval()
    order = [3, 1, 2, 0, 4, 5, 6, 7, 9, 8]
    shuffled = old.with_nodes(order).serve(xs[128, order])
    model = old.with_nodes([*range(1, 10), -1])
    torch.testing.assert_close(shuffled, old.serve(xs[128, :10])[order], rtol=0, atol=1e-2)

    forecasts = torch.stack([model.serve(row) for row in xs[128:, 1:]])
    assert (forecasts - 100).abs().max() < 60
    edge_index, edge_weight = model.layer.graph()
    assert edge_weight[edge_index[0] == 9].sum() > 0.5
    restarted = Forecaster(**model.hparams).eval()
    restarted.load_state_dict(model.state_dict())
    assert torch.equal(restarted.serve(xs[-1, 1:]), model.serve(xs[-1, 1:]))


@pytest.mark.slow
def test_the_learned_graph_wins_on_stations_with_an_instrument_removed(shared, tmp_path, capsys):
    for k, path in enumerate(sorted((shared / "data" / "beijing_stations").iterdir())):
        text = path.read_text()
        (tmp_path / path.name).write_text(text.replace('"O3"', '"other"') if k == 0 else text)
    flags = ["--epochs", "3", "--horizon", "3", "--value", "PM2.5", "NO2", "O3"]
    train_and_serve.main(["--data", str(tmp_path), *flags])
    alone, learned = (float(row.split()[-2]) for row in capsys.readouterr().out.splitlines()[-2:])
    assert learned < 0.99 * alone
