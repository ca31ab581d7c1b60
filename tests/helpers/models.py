"""A small Lightning model that records its graphs."""

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch_geometric.nn import GraphConv

from tests.helpers.kinds import SMOOTH
from torchgl.lightning import StreamCallback
from torchgl.pyg import to_batch


class Model(lightning.LightningModule):
    def __init__(self, rate=0.01, kind=SMOOTH[0], **options):
        super().__init__()
        torch.manual_seed(0)
        self.layer = kind(10, avg_degree=3, standardize=True, **options)
        self.cost = kind.learned_cost(10)
        self.conv = GraphConv(1, 1)
        self.rate = rate
        self.graphs = []

    def forward(self, xs):
        graphs = self.layer.scan(xs, self.cost())
        self.graphs += [(edge_index, weight.detach()) for edge_index, weight in graphs]
        batch = to_batch(graphs, xs.nan_to_num().view(len(xs), 10, -1)[..., :1])
        return (self.conv(batch.x, batch.edge_index, batch.edge_weight) - batch.x).square().mean()

    def training_step(self, xs):
        return self(xs)

    validation_step = test_step = predict_step = training_step

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), self.rate)


def make_trainer(*callbacks, **options):
    defaults = {"accelerator": "cpu", "devices": 1, "num_sanity_val_steps": 0, "max_epochs": 1}
    return lightning.Trainer(
        callbacks=[StreamCallback(), *callbacks],
        enable_checkpointing=any(isinstance(c, ModelCheckpoint) for c in callbacks),
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **defaults | options,
    )
