"""The stretches in which a node tells nothing, as its readings are missing or stuck."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

MIN_STEPS = 24  # A shorter stretch is an ordinary gap, or a quiet night.


class Outages(NamedTuple):
    readings: ndarray  # [T, N] or [T, N, F]
    graph_steps: ndarray  # the step of the readings at which each graph was taken

    def lengths(self, moments: ndarray, window: int) -> ndarray:
        """[moments, N]: how long each node was out during the `window` graphs up to each moment.

        Moments are places among the graphs, and the lengths are counted in graphs too.
        """
        ends = self.graph_steps[moments]
        starts = self.graph_steps[(moments - window).clip(0)]
        steps_out = np.zeros((len(moments), self.readings.shape[1]))
        for node in range(self.readings.shape[1]):
            so_far = _is_out(self.readings[:, node]).cumsum()
            steps_out[:, node] = so_far[ends] - so_far[starts]
        steps_per_graph = max(np.ptp(self.graph_steps), 1) / (len(self.graph_steps) - 1)
        return np.asarray(steps_out / steps_per_graph)


def _is_out(readings: ndarray) -> ndarray:
    """For each step of one node, whether it lies in a long stretch with no new value."""
    features = pd.DataFrame(readings).ffill().to_numpy()
    has_moved = (np.abs(np.diff(features, axis=0, prepend=np.nan)) > 0).any(1)
    stretch = has_moved.cumsum()
    return np.asarray(np.bincount(stretch)[stretch] > MIN_STEPS)
