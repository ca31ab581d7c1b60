"""Two gloo processes on loopback. `ranks.py` is what each of them does."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader

from tests.helpers import ranks
from tests.helpers.models import Model, make_trainer
from tests.helpers.streams import assert_state, snapshot
from torchgl import OPADMM

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("ranks")]
ROOT, XS = Path(__file__).parents[2], ranks.XS


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    processes = [
        subprocess.Popen([sys.executable, "-m", ranks.__name__, r, folder], cwd=ROOT) for r in "01"
    ]
    try:
        assert [process.wait(600) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return folder


@pytest.fixture
def results(folder):
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


def test_each_rank_keeps_its_own_stream_while_ddp_averages_gradients(results):
    alone = [Model(), Model()]
    for model, xs, result in zip(alone, XS.split(16), results, strict=True):
        model.layer.update(xs[:4])
        for batch in xs[4:].split(4):
            model(batch).backward()
        torch.testing.assert_close(result["own"][:2], (model.graphs, snapshot(model.layer)))
    for result in results:
        torch.testing.assert_close(result["own"][2], sum(m.cost.pair.grad for m in alone) / 2)


def test_pooled_ranks_are_one_process_on_the_interleaved_stream(results):
    model = Model()
    for batch in XS.split(8):
        model(batch).backward()
    for rank, result in enumerate(results):
        graphs, state, gradient = result["pooled"]
        torch.testing.assert_close(graphs, model.graphs[rank::2], rtol=0, atol=0)
        assert_state(model.layer, state)
        torch.testing.assert_close(gradient, model.cost.pair.grad)


def test_pooled_ranks_refuse_together(results):
    for result in results:
        assert "got [1, 1, 10, 0], [2, 1, 10, 0]" in result["uneven"]
        assert "inf at node 0 in step 1" in result["infinite"]
        assert_state(OPADMM(10), result["refused"])


@pytest.mark.parametrize("mode", ["own", "pooled"])
def test_every_rank_resumes_its_own_state_under_lightning(results, mode):
    for result in results:
        torch.testing.assert_close(result[f"{mode} resumed"], result[f"{mode} unbroken"])
    first, second = (result[f"{mode} unbroken"]["layer.w"] for result in results)
    assert torch.equal(first, second) == (mode == "pooled")


def test_a_checkpoint_of_more_ranks_says_what_is_left_out(folder):
    with pytest.warns(UserWarning, match="graphs of 2 ranks and this run has 1"):
        make_trainer().test(Model(), DataLoader(XS, 4), folder / "own/step=6.ckpt", verbose=False)


def test_with_no_process_group_a_pooled_layer_works_alone():
    torch.testing.assert_close(OPADMM(10, pool_ranks=True).scan(XS), OPADMM(10).scan(XS))
