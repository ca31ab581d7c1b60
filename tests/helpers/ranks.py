"""One of two gloo processes for test_distributed.py. Its arguments are a rank and a folder."""

import os
import sys
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler

from tests.helpers.kinds import CLASSES
from tests.helpers.models import Model, make_trainer
from tests.helpers.streams import snapshot, stream

XS = stream(32, 10, missing=0.05, dtype=torch.float32)
HAS_NO_DIST = torch.__version__ >= "2.7"


def under_ddp(model, xs):
    wrapped = DistributedDataParallel(model)
    for batch in xs.split(4):
        wrapped(batch).backward()
    return model.graphs, snapshot(model.layer), model.cost.pair.grad


def refusal(call):
    try:
        call()
    except (ValueError, TypeError, dcp.CheckpointException) as error:
        return str(error)


def under_lightning(folder, ckpt_path=None, **options):
    model = Model(**options)
    saver = ModelCheckpoint(folder, "{step}", save_top_k=-1, every_n_train_steps=2)
    trainer = make_trainer(
        saver, devices=2, strategy="ddp", max_epochs=2, plugins=LightningEnvironment()
    )
    in_order = DistributedSampler(XS, shuffle=False)
    trainer.fit(model, DataLoader(XS, 4, sampler=in_order), ckpt_path=ckpt_path)
    return snapshot(model)


def saved_and_loaded(kind, key, folder, xs, **options):
    layer, loaded = (kind(10, standardize=True, **options) for _ in range(2))
    layer.update(xs)
    dcp.save({key: layer}, checkpoint_id=folder)
    dcp.load({key: loaded}, checkpoint_id=folder)
    return snapshot(layer), snapshot(loaded)


def run(kind, rank, folder):
    warm, local = Model(kind=kind), XS[16 * rank : 16 * rank + 16]
    warm.layer.update(local[:4])
    pooled, wide = kind(10, pool_ranks=True), local.view(8, 10, 2)
    results = {
        "own": under_ddp(warm, local[4:]),
        "pooled": under_ddp(Model(kind=kind, pool_ranks=True), XS[rank::2]),
        "uneven": refusal(lambda: pooled.update(XS[: 1 + rank])),
        "infinite": refusal(lambda: pooled(XS[0] / (1 - rank))),
        "refused": snapshot(pooled),
        "dcp one key": refusal(lambda: saved_and_loaded(kind, "layer", folder / "a", wide)),
        "dcp own": saved_and_loaded(kind, f"rank{rank}", folder / "b", wide),
        "dcp pooled": saved_and_loaded(kind, "layer", folder / "c", wide, pool_ranks=True),
        "state_dict": warm.state_dict(),
    }
    if HAS_NO_DIST:
        results["dcp alone"] = refusal(
            lambda: dcp.save({"model": warm}, checkpoint_id=folder / f"d{rank}", no_dist=True)
        )
    for name, options in [("own", {"kind": kind}), ("pooled", {"kind": kind, "pool_ranks": True})]:
        results[f"{name} unbroken"] = under_lightning(folder / name, **options)
        path = folder / name / "step=6.ckpt"
        results[f"{name} resumed"] = under_lightning(folder / "again", path, **options)
    return results


def main(rank, folder):
    os.environ["LOCAL_RANK"] = str(rank)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    store = (folder / "store").as_uri()
    dist.init_process_group("gloo", store, timedelta(seconds=120), world_size=2, rank=rank)

    results = {str(kind): run(kind, rank, folder / str(kind)) for kind in CLASSES}
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
