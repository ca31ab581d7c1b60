"""The series, each split in time into 70% to train on, 10% to validate and 20% to test."""

import argparse
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgl import synthetic

WINDOW = 12
SERIES = {  # the file, and the steps to forecast
    "Los-loop": ("los_speed", 12),
    "Molene": ("molene_temperature", 3),
    "Beijing": ("beijing_pm25", 3),
    "Hangzhou": ("hangzhou_metro", 3),
    "Europe": ("europe_weather", 1),
    "Danube": ("danube_discharge", 1),
    "electricity": ("electricity", 3),
    "employment": ("us_employment", 12),
    "walking": ("cmu_walk", 12),
    "Chicago": ("chicago_rail", 7),
    "NN5": ("nn5_atm", 7),
    "wind": ("uk_wind", 6),
    "Montevideo": ("montevideo_bus", 6),
}


class Task:
    """A series. The forecaster sees each node in units of its spread in the training part."""

    def __init__(self, values: Tensor, horizon: int, drifts: bool = False) -> None:
        self.readings, self.horizon, self.drifts = values.float(), horizon, drifts
        steps, self.num_nodes = values.shape
        self.train, self.validate, self.test = torch.arange(steps).tensor_split(
            [steps * 7 // 10, steps * 8 // 10]
        )
        table = pd.DataFrame(values.numpy())
        past = table[: len(self.train)]
        table = (table - past.mean()) / past.std().replace(0, 1)
        scaled, filled = (
            torch.tensor(t.to_numpy()).float() for t in (table, table.ffill().fillna(0))
        )
        self.windows = torch.cat([filled[:1].expand(WINDOW - 1, -1), filled]).unfold(0, WINDOW, 1)
        parts = [scaled[part[1:]] for part in (self.train, self.validate, self.test)]
        self.targets = torch.cat(  # none lies in a later part
            [pad(part, (0, 0, 0, horizon), value=torch.nan).unfold(0, horizon, 1) for part in parts]
        )

    def to(self, device: str) -> "Task":
        """Move every tensor."""
        vars(self).update({k: t.to(device) for k, t in vars(self).items() if torch.is_tensor(t)})
        return self


@cache
def read(name: str, folder: Path) -> Tensor:
    """A series of `SERIES`. The river's discharge is in logarithms."""
    table = pd.read_csv(folder / f"{SERIES[name][0]}.csv").select_dtypes("number")
    values = table.to_numpy(float)
    return torch.tensor(np.log(values) if name == "Danube" else values)


def load(name: str, folder: Path, seed: int) -> Task:
    """A real series, or else the simulation, whose sensors move as its training part ends."""
    if name in SERIES:
        return Task(read(name, folder), SERIES[name][1])
    generator = torch.Generator().manual_seed(seed)
    return Task(synthetic.moving_sensors(60, 3000, change=0.7, generator=generator)[0], 1, True)


def check(parser: argparse.ArgumentParser, names: list[str], folder: Path) -> None:
    """Stop before any work if a series cannot be read."""
    for name in names:
        try:
            load(name, folder, 0)
        except (OSError, ValueError) as error:
            parser.error(f"cannot read {name} from --data: {error}")
