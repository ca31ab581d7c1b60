"""Forecast a sensor network with a GNN, on a graph that is learned while the data streams in.

To try your own GNN, replace `Network`.

Nothing looks ahead. The first 70% of the steps train the network and give each node's scale, the
next 10% validate it, and the rest test it. Each forecast uses the graph of its own step. A gap in a
window is filled from the graph, or in the run with no graph from the reading before it. Missing
targets are left out.

A network that sees levels fails on a series that leaves its training range, and gains on one that
returns to its mean. So the run with no graph tries both, and the validation part decides.
"""

import argparse
import logging
import sys
import warnings
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import lightning
import pandas as pd
import torch
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from torch_geometric.nn import GraphConv

from torchgl import OPADMM, LearnedCost, PredictiveGraph, fill_gaps, plot, synthetic
from torchgl.data import read_series
from torchgl.lightning import StreamCallback
from torchgl.pyg import to_batch

WINDOW, BATCH = 12, 16


class Network(nn.Module):
    """From each node's last WINDOW values, [N, WINDOW], to its next changes, [N, horizon]."""

    def __init__(self, horizon: int, width: int = 32) -> None:
        super().__init__()
        self.first, self.second = GraphConv(WINDOW, width), GraphConv(width, width)
        self.head = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, horizon))

    def forward(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor) -> Tensor:
        h = self.first(x, edge_index, edge_weight).relu()
        change: Tensor = self.head(h + self.second(h, edge_index, edge_weight).relu())
        return change


class Forecaster(lightning.LightningModule):
    """Takes batches of consecutive steps, in time order, and gives each step its own graph."""

    validation_loss = float("nan")  # after training

    def __init__(
        self,
        num_nodes: int,
        horizon: int,
        use_graph: bool = True,
        graph: str = "smooth",
        centred: bool = False,
    ) -> None:
        super().__init__()
        self.centred = centred  # whether the network sees each window less its last value
        directed = graph == "predictive"
        self.learner = (
            PredictiveGraph(num_nodes) if directed else OPADMM(num_nodes, standardize=True)
        )
        self.cost = LearnedCost(num_nodes, directed=directed)
        self.network, self.use_graph = Network(horizon), use_graph

    def forward(self, readings: Tensor, windows: Tensor, *_: Tensor) -> Tensor:
        """From `readings` [B, N] and `windows` [B, N, WINDOW] to forecasts [B, N, horizon]."""
        if self.use_graph:
            graphs = self.learner.scan(readings, self.cost())
        else:
            graphs = [(readings.new_empty(2, 0).long(), readings.new_empty(0))] * len(readings)
        last = windows[..., -1:]
        batch = to_batch(graphs, windows - last if self.centred else windows)
        change: Tensor = self.network(batch.x, batch.edge_index, batch.edge_weight)
        return last + change.view(*readings.shape, -1)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        misses = errors(self(*batch), batch[2])
        loss = misses.abs().sum() / max(len(misses), 1)
        self.log("loss" if self.training else "val_loss", loss, True, on_step=False, on_epoch=True)
        return loss

    validation_step = training_step

    def predict_step(self, batch: list[Tensor]) -> Any:
        return self(*batch)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameters())
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, total_steps=steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


class Series:
    """A table of steps by nodes: 70% to train on and to scale by, 10% to validate, 20% to test."""

    def __init__(self, table: pd.DataFrame, horizon: int) -> None:
        self.names, self.horizon = list(table.columns), horizon
        self.validation, self.test = len(table) * 7 // 10, len(table) * 8 // 10  # first steps
        past = table.iloc[: self.validation]
        self.mean = torch.tensor(past.mean().fillna(0).to_numpy())
        self.std = torch.tensor(past.std().where(past.max() > past.min(), 1).to_numpy())
        self.values = torch.tensor(table.to_numpy(float))
        self.filled = torch.tensor(table.ffill().to_numpy(float))

    @cached_property
    def estimated(self) -> Tensor:
        """The values with their gaps filled from the graph, in units of the training part."""
        return fill_gaps(((self.values - self.mean) / self.std).float())

    def loader(
        self, start: int, stop: int | None = None, fill_from_graph: bool = False
    ) -> DataLoader[tuple[Tensor, ...]]:
        """For each of these steps: its readings, the window that it ends, and the steps after."""
        readings, filled = ((x[:stop] - self.mean) / self.std for x in (self.values, self.filled))
        filled = self.estimated[:stop] if fill_from_graph else filled.nan_to_num()
        windows = nn.functional.pad(filled, (0, 0, WINDOW - 1, 0)).unfold(0, WINDOW, 1)
        parts = (x[start:].float() for x in (readings, windows, self.following(readings)))
        return DataLoader(TensorDataset(*parts), BATCH)  # never shuffled

    def following(self, x: Tensor) -> Tensor:
        """The `horizon` steps after each step of `x`, missing past its end: [T, N, horizon]."""
        padded = nn.functional.pad(x[1:], (0, 0, 0, self.horizon), value=torch.nan)
        return padded.unfold(0, self.horizon, 1)

    def score(self, forecasts: Tensor) -> tuple[float, float]:
        """MAE and RMSE of the forecasts of the test part."""
        misses = errors(forecasts, self.following(self.values[self.test :]))
        return float(misses.abs().mean()), float(misses.square().mean().sqrt())


def errors(forecasts: Tensor, targets: Tensor) -> Tensor:
    """The errors at the targets that are not missing."""
    return (forecasts - targets)[~targets.isnan()]


def train_and_forecast(
    series: Series,
    use_graph: bool,
    epochs: int,
    seed: int = 0,
    accelerator: str = "cpu",
    graph: str = "smooth",
    centred: bool = False,
    fill_from_graph: bool = False,
) -> tuple[Forecaster, Tensor]:
    """Fit, then stream onward. Forecasts are of the test part, in the data's units."""
    torch.manual_seed(seed)
    model = Forecaster(len(series.names), series.horizon, use_graph, graph, centred)
    loader = partial(series.loader, fill_from_graph=fill_from_graph)
    split = series.validation
    bars = [TQDMProgressBar(refresh_rate=25)] if sys.stdout.isatty() else []
    trainer = lightning.Trainer(
        accelerator=accelerator,
        devices=1,
        max_epochs=epochs,
        callbacks=[StreamCallback(), *bars],
        enable_progress_bar=bool(bars),
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
    )
    trainer.fit(model, loader(0, split), loader(split, series.test))
    model.validation_loss = float(trainer.callback_metrics["val_loss"])
    scaled = torch.cat(trainer.predict(model, loader(split)))  # type: ignore[arg-type]
    return model, scaled[series.test - split :] * series.std[:, None] + series.mean[:, None]


def simulate(seed: int, steps: int = 3000, n: int = 60) -> pd.DataFrame:
    readings, _ = synthetic.moving_sensors(n, steps, generator=torch.Generator().manual_seed(seed))
    return pd.DataFrame(readings.numpy()).add_prefix("sensor ")


def read_table(path: Path) -> pd.DataFrame:
    """For a file that needs options, such as `missing=`, give them here."""
    series = read_series(path, dtype=torch.float64)
    return pd.DataFrame(series.values.numpy(), columns=series.names)


def draw(
    series: Series, learner: OPADMM | PredictiveGraph, forecasts: dict[str, Tensor], path: Path
) -> None:
    """The graph, and the test forecasts for the node that varies most."""
    figure = Figure(figsize=(13, 5), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[2, 3])
    steps = torch.arange(series.test + series.horizon, len(series.values))[:200]
    node = int(series.filled[steps].std(0).nan_to_num().argmax())
    plot.graph(*learner.graph(), ax=left).set_title("The graph after training")
    right.plot(steps, series.values[steps, node], "k", linewidth=1, label="measured")
    for name, colour in [("no graph", "C0"), ("learned graph", "C3")]:
        right.plot(steps, forecasts[name][: len(steps), node, -1], colour, label=name)
    title = f"{series.names[node]}, {series.horizon} steps ahead"
    right.set_title(title, parse_math=False)
    right.set_xlabel("step")
    right.legend()
    figure.savefig(path, dpi=110)


def parse(argv: list[str] | None) -> tuple[argparse.Namespace, Series]:
    """The options and the data, checked before any training."""
    parser = argparse.ArgumentParser(description=__doc__)
    option = parser.add_argument
    option("--data", type=Path, help="a CSV file with one column a node (default: a simulation)")
    option("--graph", default="smooth", choices=["smooth", "predictive"], help="(default: smooth)")
    option("--horizon", type=int, default=3, help="steps to forecast (default: 3)")
    option("--epochs", type=int, default=25, help="passes over the training part (default: 25)")
    option("--seed", type=int, default=0, help="for the weights and the simulation (default: 0)")
    option("--accelerator", default="auto", choices=["auto", "cpu", "gpu", "cuda", "mps"])
    option("--picture", type=Path, default="forecast.png", help="(default: forecast.png)")
    args = parser.parse_args(argv)
    if min(args.horizon, args.epochs) < 1:
        parser.error(f"expected --horizon and --epochs from 1, got {args.horizon}, {args.epochs}")
    if not args.picture.parent.is_dir():
        parser.error(f"expected a folder for the picture, but there is no {args.picture.parent}")
    if args.picture.suffix.lower() not in (types := [".png", ".jpg", ".svg", ".pdf"]):
        parser.error(f"expected a picture type among {types}, got {args.picture}")
    gpu = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    if args.accelerator not in ["auto", "cpu", *([gpu.type, "gpu"] if gpu else [])]:
        parser.error(f"torch finds no {args.accelerator} device here; use --accelerator cpu")
    try:
        table = read_table(args.data) if args.data else simulate(args.seed)
    except (OSError, ValueError) as error:
        parser.error(f"cannot read {args.data}: {error}")
    least = 5 * (WINDOW + args.horizon)
    if table.shape[1] < 2 or len(table) < least:
        parser.error(f"expected at least {least} steps of 2 nodes, got {table.shape}")
    series = Series(table, args.horizon)
    read = ~series.values.isnan()
    if not (read[: series.validation].any() and read[series.test + 1 :].any()):
        parser.error("expected readings in both the first 70% of the steps and the last 20%")
    return args, series


def main(argv: list[str] | None = None) -> None:
    args, series = parse(argv)
    print(f"{len(series.names)} nodes, {len(series.values)} steps, {series.validation} to train on")
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*(many workers|LeafSpec)")  # workers would gain nothing
    last = series.filled.where(~series.filled.isnan(), series.mean)
    forecasts = {"last value": last[series.test :, :, None]}
    train = partial(train_and_forecast, series, epochs=args.epochs, seed=args.seed)
    train = partial(train, accelerator=args.accelerator, graph=args.graph)
    print("Training with no graph", flush=True)
    runs = [train(use_graph=False, centred=centred) for centred in (False, True)]
    best, forecasts["no graph"] = min(runs, key=lambda run: run[0].validation_loss)
    print("Training with learned graph", flush=True)
    model, forecasts["learned graph"] = train(
        use_graph=True, centred=best.centred, fill_from_graph=True
    )

    print(f"\nTest error over the next {args.horizon} steps, in the data's units")
    print(f"{'':14}{'MAE':>10}{'RMSE':>10}")
    for name, forecast in forecasts.items():
        print("{:14}{:#10.4g}{:#10.4g}".format(name, *series.score(forecast)))
    draw(series, model.learner, forecasts, args.picture)
    print(f"Saved {args.picture}")


if __name__ == "__main__":
    main()
