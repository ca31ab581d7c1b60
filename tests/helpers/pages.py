"""Run the Python blocks of a page of the manual. As a script, it checks the recipes."""

import contextlib
import io
import re
from pathlib import Path

import torch

from benchmarks.helpers.extensions import stand_in_for_extensions
from tests.helpers.streams import adjacency
from torchgl import PredictiveGraph

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)


def run(page):
    """Run a page's blocks in turn, check what it says that they print, and return the variables."""
    torch.manual_seed(1)  # a page that prints has to show its own seed
    variables = {}
    for block, shown in BLOCK.findall((ROOT / page).read_text("utf-8")):
        with (
            contextlib.redirect_stdout(io.StringIO()) if shown else contextlib.nullcontext() as out
        ):
            exec(block, variables)
        assert not shown or out.getvalue().split() == shown.split(), out.getvalue()
    return variables


def check_on_a_chain(models, to_support):
    """Each node repeats the one before it a step later, so a forecast has to look up the chain."""
    series = torch.randn(400, 20)
    for node in range(1, 20):
        series[1:, node] = series[:-1, node - 1] + 0.1 * series[1:, node]
    layer = PredictiveGraph(20, max_degree=1, forgetting=0)
    layer.update(series)
    for model in models:
        recent = series[None, -12:, :, None].clone().requires_grad_()
        forecast = model.eval()(recent, to_support(*layer.graph()))[0, 0, 10, 0]
        influence = torch.autograd.grad(forecast, recent)[0].abs().sum((0, 1, 3))
        assert influence[9] > 100 * influence[11], influence


if __name__ == "__main__":
    stand_in_for_extensions()
    made = run("docs/recipes.md")
    (source, target), weight = made["layer"].graph()
    to_3 = target == 3
    mean = made["series"][-1, source[to_3]] @ weight[to_3] / weight[to_3].sum()
    torch.testing.assert_close(made["mixed"][3], mean)
    check_on_a_chain(made["models"], made["to_support"])

    def on_roads(edge_index, edge_weight):
        return adjacency((edge_index, edge_weight), 20)[tuple(made["roads"])].sum()

    assert on_roads(*made["with_roads"]) > 1.1 * on_roads(*made["layer"].graph())
    assert all(76 <= trial.num_edges <= 84 for trial in made["dataset"])
    signal = made["DynamicGraphTemporalSignal"](
        *made["to_snapshots"](made["graphs"]), made["features"], made["targets"]
    )
    torch.testing.assert_close([(s.edge_index, s.edge_attr) for s in signal], made["graphs"])
    assert made["state"].isfinite().all()
    assert torch.autograd.grad(made["mixed"].square().sum(), made["cost"].pair)[0].any()
    assert made["prediction"].shape == (1, 3, 20, 1)
    assert torch.autograd.grad(made["prediction"].sum(), made["cost"].pair)[0].any()

    graph, windows = made["layer"].graph(made["cost"]()), made["windows"]
    torch.testing.assert_close(made["h"][5], made["attention"](windows[5], *graph))
    torch.testing.assert_close(made["program"](windows)[0], made["trained"](windows, *graph))
    print("done")
