"""The four series, each split in time into 70% to train on, 10% to validate and 20% to test."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgl import synthetic

WINDOW = 12
FILES = {"Los-loop": "los_speed", "Molene": "molene_temperature", "Beijing": "beijing_pm25"}


class Task:
    """A series in units of its training part's spread, with its nodes' places."""

    def __init__(self, values: Tensor, places: Tensor, horizon: int, given: Tensor | None) -> None:
        self.places, self.given = places, given  # `given` is a known adjacency matrix
        steps, self.num_nodes = values.shape
        self.train, self.validate, self.test = torch.arange(steps).tensor_split(
            [steps * 7 // 10, steps * 8 // 10]
        )
        self.batch_size = 16 if steps < 4000 else 64
        past = values[self.train]
        self.unit = float(past[~past.isnan()].std())
        self.readings = ((values - past.nanmean()) / self.unit).float()
        filled = torch.tensor(pd.DataFrame(self.readings.numpy()).ffill().fillna(0).to_numpy())
        self.windows = torch.cat([filled[:1].expand(WINDOW - 1, -1), filled]).unfold(0, WINDOW, 1)
        self.targets = torch.cat(  # none lies in a later part
            [
                pad(self.readings[part[1:]], (0, 0, 0, horizon), value=torch.nan).unfold(
                    0, horizon, 1
                )
                for part in (self.train, self.validate, self.test)
            ]
        )

    def to(self, device: str) -> "Task":
        """Move every tensor."""
        vars(self).update({k: t.to(device) for k, t in vars(self).items() if torch.is_tensor(t)})
        return self


def load(name: str, folder: Path, seed: int) -> Task:
    """A series of `FILES`, or else the simulation, whose sensors move as its training part ends."""
    if name not in FILES:
        generator = torch.Generator().manual_seed(seed)
        values, (places, _) = synthetic.moving_sensors(60, 3000, change=0.7, generator=generator)
        drivers = torch.cdist(places, places).argsort()[:, 1:6]
        return Task(values, places, 1, torch.zeros(60, 60).scatter_(1, drivers, 1.0))

    values = torch.tensor(pd.read_csv(folder / f"{FILES[name]}.csv").select_dtypes("number").values)
    table = pd.read_csv(folder / f"{FILES[name].split('_')[0]}_coords.csv")
    if "latitude" in table:
        table["x"] = table.longitude * np.cos(np.radians(table.latitude.mean()))
        table["y"] = table.latitude
    roads = None
    if name == "Los-loop":
        roads = torch.tensor(np.loadtxt(folder / "los_adj.csv", delimiter=",")).fill_diagonal_(0)
    return Task(values, torch.tensor(table[["x", "y"]].to_numpy()), 12, roads)
