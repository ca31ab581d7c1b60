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
    own = {k: t for k, t in served.state_dict().items() if not k.startswith(("layer", "filler"))}
    unbroken.load_state_dict(own, strict=False)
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
