"""From a table with gaps to a trained GNN, which is saved, loaded, and served one row at a time.

The first 80% of the rows give each node's scale and the graph, and train the network on shuffled
windows. The others arrive as new rows, while the graph and the filler go on learning. The same is
then done with no graph, for comparison. To try your own GNN, replace `Forecaster.forward`.
"""

import argparse
import logging
import tempfile
import warnings
from pathlib import Path

import lightning
import pandas as pd
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from torch_geometric.nn import GraphConv

from torchgl import OPADMM, GapFiller, synthetic
from torchgl.data import read_series

WINDOW, WIDTH = 12, 32


class Forecaster(lightning.LightningModule):
    """Forecasts the next row. Its checkpoint holds all that serving needs."""

    mean: Tensor
    std: Tensor
    window: Tensor  # the latest rows, scaled and filled

    def __init__(self, num_nodes: int, use_graph: bool) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.layer = OPADMM(num_nodes, standardize=True, track_in_eval=True)
        self.filler = GapFiller(num_nodes, track_in_eval=True)
        self.first, self.second = GraphConv(WINDOW, WIDTH), GraphConv(WIDTH, WIDTH)
        self.head = nn.Linear(WIDTH, 1)
        self.edges = slice(None if use_graph else 0)  # all of them, or none
        self.register_buffer("mean", torch.zeros(num_nodes))
        self.register_buffer("std", torch.ones(num_nodes))
        self.register_buffer("window", torch.zeros(WINDOW, num_nodes))

    def observe(self, rows: Tensor) -> Tensor:
        """Learn from new rows, [T, N], and return them scaled and filled."""
        scaled = (rows - self.mean) / self.std
        graphs = [(i[:, self.edges], w[self.edges]) for i, w in self.layer.scan(scaled)]
        filled = self.filler.scan(scaled, graphs)
        self.window = torch.cat([self.window, filled])[-WINDOW:].clone()
        return filled

    def forward(self, windows: Tensor) -> Tensor:
        """From scaled windows, [..., N, WINDOW], to the next step, [..., N]."""
        edge_index, edge_weight = self.layer.graph()
        graph = edge_index[:, self.edges], edge_weight[self.edges]
        last = windows[..., -1:]
        h = self.first(windows - last, *graph).relu()  # no levels, which may leave their range
        h = h + self.second(h, *graph).relu()
        forecast: Tensor = last + self.head(h)
        return forecast[..., 0]

    def training_step(self, batch: list[Tensor]) -> Tensor:
        windows, targets = batch
        errors: Tensor = (self(windows) - targets)[~targets.isnan()]  # a gap is no target
        return errors.abs().sum() / max(len(errors), 1)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 2e-3)

    @torch.no_grad()
    def serve(self, row: Tensor) -> Tensor:
        """Take one new row, [N], and forecast the next in the data's units."""
        self.observe(row[None])
        forecast: Tensor = self(self.window.T)
        return forecast * self.std + self.mean


def train(past: Tensor, use_graph: bool, epochs: int, checkpoint: Path) -> None:
    torch.manual_seed(0)
    model, table = Forecaster(past.shape[1], use_graph), pd.DataFrame(past.double().numpy())
    model.mean.copy_(torch.tensor(table.mean().fillna(0).to_numpy()))
    model.std.copy_(torch.tensor(table.std().where(table.max() > table.min(), 1).to_numpy()))
    filled = torch.cat([model.observe(rows) for rows in torch.split(past, 256)])
    windows, targets = filled[:-1].unfold(0, WINDOW, 1), (past[WINDOW:] - model.mean) / model.std
    trainer = lightning.Trainer(max_epochs=epochs, devices=1, barebones=True)
    trainer.fit(model, DataLoader(TensorDataset(windows, targets), batch_size=32, shuffle=True))
    trainer.save_checkpoint(checkpoint)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="one column a node (default: a simulation)")
    parser.add_argument("--epochs", type=int, default=10, help="(default: 10)")
    args = parser.parse_args(argv)
    if args.epochs < 1:
        parser.error(f"expected --epochs from 1, got {args.epochs}")
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*(many workers|LeafSpec)")  # workers would gain nothing
    torch.manual_seed(0)
    try:
        xs = read_series(args.data).values if args.data else synthetic.moving_sensors(40, 3000)[0]
    except (OSError, ValueError) as error:
        parser.error(f"cannot read {args.data}: {error}")
    if len(xs) < 5 * WINDOW or xs.shape[1] < 2:
        parser.error(f"expected at least {5 * WINDOW} rows of 2 nodes, got {list(xs.shape)}")
    past, new = xs.float().tensor_split([len(xs) * 8 // 10])
    if past.isnan().all() or new[1:].isnan().all():
        parser.error("expected readings in both the first 80% of the rows and the rest")

    print(f"{xs.shape[1]} nodes, {xs.isnan().float().mean():.0%} missing, {len(new)} rows to serve")
    print(f"{'':14}{'MAE':>10}{'RMSE':>10}")
    for name, use_graph in [("no graph", False), ("learned graph", True)]:
        with tempfile.TemporaryDirectory() as folder:
            train(past, use_graph, args.epochs, checkpoint := Path(folder) / "model.ckpt")
            model = Forecaster.load_from_checkpoint(checkpoint, map_location="cpu").eval()
        errors = torch.stack([model.serve(row) for row in new[:-1]]) - new[1:]
        print(f"{name:14}{errors.abs().nanmean():#10.4g}{errors.square().nanmean().sqrt():#10.4g}")


if __name__ == "__main__":
    main()
