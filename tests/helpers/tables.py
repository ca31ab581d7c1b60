"""A table for the tests of the commands."""

import re

import numpy as np
import pandas as pd

from tests.helpers.streams import adjacency, random_links, system

NAMES = ["=1+1", "<a & b>", r"$\oops$", "Köln", "e", "f"]
LINKS = random_links(6)
TIMES = pd.date_range("2022-05-13", periods=600, freq="h")
TABLE = pd.DataFrame(system(LINKS, 600).numpy().round(4), TIMES, NAMES)


def expected(layer, table=TABLE):
    layer.double().update(table)
    return adjacency(layer.graph(), layer.num_nodes).numpy()


def notes(output):
    """Those about the data, and not about the pictures."""
    return [note for note in re.findall("Note: (.*)", output.err) if "pip install" not in note]


def groups(steps, moves_at=None, seed=0):
    """Four groups of six nodes. From `moves_at` on, n3 and n20 belong to other groups."""
    generator = np.random.default_rng(seed)
    group = np.tile(np.arange(24) // 6, (steps, 1))
    group[moves_at or steps :, [3, 20]] = 2, 1
    xs = np.take_along_axis(generator.normal(size=(steps, 4)), group, 1)
    xs += 0.5 * generator.normal(size=xs.shape)
    return pd.DataFrame(xs, pd.date_range("2020", periods=steps)).add_prefix("n")
