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
from torchgl._core.dispatch import pooling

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
def results(folder, each_class):
    return [torch.load(folder / f"{rank}.pt")[str(each_class)] for rank in range(2)]


def test_each_rank_keeps_its_own_stream_while_ddp_averages_gradients(results, each_class):
    alone = [Model(kind=each_class), Model(kind=each_class)]
    for model, xs, result in zip(alone, XS.split(16), results, strict=True):
        model.layer.update(xs[:4])
        for batch in xs[4:].split(4):
            model(batch).backward()
        torch.testing.assert_close(result["own"][:2], (model.graphs, snapshot(model.layer)))
    for result in results:
        torch.testing.assert_close(result["own"][2], sum(m.cost.pair.grad for m in alone) / 2)


def test_pooled_ranks_are_one_process_on_the_interleaved_stream(results, each_class):
    model = Model(kind=each_class)
    for batch in XS.split(8):
        model(batch).backward()
    for rank, result in enumerate(results):
        graphs, state, gradient = result["pooled"]
        torch.testing.assert_close(graphs, model.graphs[rank::2], rtol=0, atol=0)
        assert_state(model.layer, state)
        torch.testing.assert_close(gradient, model.cost.pair.grad)


def test_pooled_ranks_refuse_together(results, each_class):
    for result in results:
        assert "got [1, 1, 10, 0], [2, 1, 10, 0]" in result["uneven"]
        assert "inf at node 0 in step 1" in result["infinite"]
        assert_state(each_class(10), result["refused"])


@pytest.mark.parametrize("mode", ["own", "pooled"])
def test_every_rank_resumes_its_own_state_under_lightning(results, mode):
    for result in results:
        torch.testing.assert_close(result[f"{mode} resumed"], result[f"{mode} unbroken"])
    first, second = (result[f"{mode} unbroken"]["layer.w"] for result in results)
    assert torch.equal(first, second) == (mode == "pooled")


def test_a_checkpoint_of_more_ranks_says_what_is_left_out(folder, each_class):
    with pytest.warns(UserWarning, match="graphs of 2 ranks and this run has 1"):
        make_trainer().test(
            Model(kind=each_class),
            DataLoader(XS, 4),
            folder / f"{each_class}/own/step=6.ckpt",
            verbose=False,
        )


def test_with_no_process_group_a_pooled_layer_works_alone(kind):
    torch.testing.assert_close(kind(10, pool_ranks=True).scan(XS), kind(10).scan(XS))


def test_distributed_checkpoint_gives_each_rank_its_own_state_or_says_how(results):
    refusals = ['Save and load {f"rank{rank}": model.state_dict()}']
    if sys.version_info >= (3, 13):  # where torch 2.10 cannot send any error to another rank
        refusals.append("cannot pickle code objects")
    for result in results:
        assert any(refusal in result["dcp one key"] for refusal in refusals)
        torch.testing.assert_close(*result["dcp own"], rtol=0, atol=0)
        torch.testing.assert_close(*result["dcp pooled"], rtol=0, atol=0)
        assert {type(t) for t in result["state_dict"].values()} == {torch.Tensor}
    assert not torch.equal(*(result["dcp own"][1]["w"] for result in results))


def test_samples_travel_on_a_device_that_the_process_group_can_send(monkeypatch, kind):
    """As under NCCL, the group takes no CPU tensor. `meta` stands in for CUDA."""

    def all_gather(parts, local):
        raise ConnectionError(f"sent on {local.device} and {parts[1].device}")

    monkeypatch.setattr(pooling, "world", lambda: (0, 2))
    monkeypatch.setattr(pooling.dist, "get_world_size", lambda: 2)
    monkeypatch.setattr(pooling.dist, "get_backend_config", lambda: "meta:nccl")
    monkeypatch.setattr(pooling.dist, "all_gather", all_gather)
    with pytest.raises(ConnectionError, match="sent on meta and meta"):
        kind(10, pool_ranks=True)(XS[0])


@pytest.mark.skipif(not ranks.HAS_NO_DIST, reason="torch 2.6 has no no_dist=")
def test_a_rank_may_save_a_distributed_checkpoint_alone(results):
    assert [result["dcp alone"] for result in results] == [None, None]
