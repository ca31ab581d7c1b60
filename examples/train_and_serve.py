"""From a table with gaps to a trained GNN, which is saved, loaded, and served one row at a time.

The first 80% of the rows give each node's scale and the graph, and train the network on shuffled
windows. The others arrive as new rows, while the graph and the filler go on learning. The same is
then done with no graph, for comparison. To try your own GNN, replace `Forecaster.forward`.
"""

import argparse
import copy
import logging
import tempfile
import warnings
from pathlib import Path

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from torch_geometric.nn import GraphConv

from torchgl import OPADMM, GapFiller, synthetic
from torchgl.data import read_series

WINDOW, WIDTH = 12, 32


class Forecaster(lightning.LightningModule):
    """Forecasts a later row. Its checkpoint holds all that serving needs.

    A row is [N], or [N, F] if there are `features`.
    """

    mean: Tensor
    std: Tensor
    window: Tensor  # the latest rows, scaled and filled

    def __init__(self, num_nodes: int, use_graph: bool, features: int | None = None) -> None:
        super().__init__()
        self.save_hyperparameters()
        row = (num_nodes, features) if features else (num_nodes,)
        self.layer = OPADMM(num_nodes, standardize=True, track_in_eval=True)
        self.filler = GapFiller(num_nodes, track_in_eval=True)
        self.first = GraphConv(WINDOW * (features or 1), WIDTH)
        self.second = GraphConv(WIDTH, WIDTH)
        self.head = nn.Linear(WIDTH, features or 1)
        self.edges = slice(None if use_graph else 0)  # all of them, or none
        self.register_buffer("mean", torch.zeros(row))
        self.register_buffer("std", torch.ones(row))
        self.register_buffer("window", torch.zeros(WINDOW, *row))

    def observe(self, rows: Tensor) -> Tensor:
        """Learn from new rows, and return them scaled and filled."""
        scaled = (rows - self.mean) / self.std
        graphs = [(i[:, self.edges], w[self.edges]) for i, w in self.layer.scan(scaled)]
        filled = self.filler.scan(scaled, graphs)
        self.window = torch.cat([self.window, filled])[-WINDOW:].clone()
        return filled

    def forward(self, windows: Tensor) -> Tensor:
        """From scaled windows, [..., N, (F,) WINDOW], to a later row, [..., N, (F)]."""
        edge_index, edge_weight = self.layer.graph()
        graph = edge_index[:, self.edges], edge_weight[self.edges]
        last = windows[..., -1]
        changes = windows - last[..., None]  # no levels, which may leave their range
        h = self.first(changes.flatten(-self.mean.dim()), *graph).relu()
        h = h + self.second(h, *graph).relu()
        forecast: Tensor = last + self.head(h).view_as(last)
        return forecast

    def with_nodes(self, index: list[int]) -> "Forecaster":
        """This model for other sensors: its node k is node `index[k]` here, or new at -1."""
        model = copy.deepcopy(self)  # the network's weights suit any nodes
        model.hparams["num_nodes"] = len(index)
        model.layer = self.layer.with_nodes(index)
        model.filler = self.filler.with_nodes(index)

        def renumbered(by_node: Tensor) -> Tensor:
            """A new node starts as the typical old one, which takes it to share their units."""
            return torch.cat([by_node, by_node.quantile(0.5, 0, keepdim=True)])[index]

        model.mean = renumbered(self.mean)
        model.std = renumbered(self.std)
        model.window = renumbered(self.window.movedim(1, 0)).movedim(0, 1).contiguous()
        return model

    def training_step(self, batch: list[Tensor]) -> Tensor:
        windows, targets = batch
        errors: Tensor = (self(windows) - targets)[~targets.isnan()]  # a gap is no target
        return errors.abs().sum() / max(len(errors), 1)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 2e-3)

    @torch.no_grad()
    def serve(self, row: Tensor) -> Tensor:
        """Take one new row, and forecast the later one in the data's units."""
        self.observe(row[None])
        forecast: Tensor = self(self.window.movedim(0, -1))
        return forecast * self.std + self.mean


def scales(past: Tensor) -> tuple[Tensor, Tensor]:
    """Each instrument's mean and spread. One that is absent gets those of the typical node."""
    readings = past.double()
    mean = readings.nanmean(0)
    std = (readings - mean).square().nanmean(0).sqrt()
    mean = mean.where(~mean.isnan(), mean.nanquantile(0.5, 0)).nan_to_num(0)
    std = std.where(~std.isnan(), std.nanquantile(0.5, 0))
    return mean.float(), std.where(std > 1e-12 * mean.abs(), 1).float()


def train(past: Tensor, use_graph: bool, epochs: int, checkpoint: Path, horizon: int = 1) -> None:
    torch.manual_seed(0)
    model = Forecaster(past.shape[1], use_graph, *past.shape[2:])
    model.mean, model.std = scales(past)
    filled = torch.cat([model.observe(rows) for rows in torch.split(past, 256)])
    windows = filled[:-horizon].unfold(0, WINDOW, 1)
    targets = (past[WINDOW + horizon - 1 :] - model.mean) / model.std
    trainer = lightning.Trainer(max_epochs=epochs, devices=1, barebones=True)
    trainer.fit(model, DataLoader(TensorDataset(windows, targets), batch_size=32, shuffle=True))
    trainer.save_checkpoint(checkpoint)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="one column a node (default: a simulation)")
    parser.add_argument(
        "--value", nargs="+", help="the variables to take, if --data is a folder of stations' files"
    )
    parser.add_argument("--horizon", type=int, default=1, help="steps ahead (default: 1)")
    parser.add_argument("--epochs", type=int, default=10, help="(default: 10)")
    args = parser.parse_args(argv)
    if args.epochs < 1:
        parser.error(f"expected --epochs from 1, got {args.epochs}")
    if args.horizon < 1:
        parser.error(f"expected --horizon from 1, got {args.horizon}")
    if args.value and not args.data:
        parser.error("expected --data with --value")
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*(many workers|LeafSpec)")  # workers would gain nothing
    torch.manual_seed(0)
    try:
        if args.data:
            xs = read_series(args.data, value=args.value).values
        else:
            xs = synthetic.moving_sensors(40, 3000)[0]
    except (OSError, ValueError) as error:
        parser.error(f"cannot read {args.data}: {error}")
    least = 5 * (WINDOW + args.horizon - 1)
    if len(xs) < least or xs.shape[1] < 2:
        parser.error(f"expected at least {least} rows of 2 nodes, got {list(xs.shape)}")
    past, new = xs.float().tensor_split([len(xs) * 8 // 10])
    if past.isnan().all() or new[args.horizon :].isnan().all():
        parser.error("expected readings in both the first 80% of the rows and the rest")

    print(f"{xs.shape[1]} nodes, {xs.isnan().float().mean():.0%} missing, {len(new)} rows to serve")
    unit = torch.ones(())
    if xs.shape[2:].numel() > 1:
        print("The variables' units differ, so errors are in each one's standard deviations.")
        unit = scales(past)[1]
    print(f"{'':14}{'MAE':>10}{'RMSE':>10}")
    for name, use_graph in [("no graph", False), ("learned graph", True)]:
        with tempfile.TemporaryDirectory() as folder:
            checkpoint = Path(folder) / "model.ckpt"
            train(past, use_graph, args.epochs, checkpoint, args.horizon)
            model = Forecaster.load_from_checkpoint(checkpoint, map_location="cpu").eval()
        forecasts = torch.stack([model.serve(row) for row in new[: -args.horizon]])
        errors = (forecasts - new[args.horizon :]) / unit
        print(f"{name:14}{errors.abs().nanmean():#10.4g}{errors.square().nanmean().sqrt():#10.4g}")


if __name__ == "__main__":
    main()
