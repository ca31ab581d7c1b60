"""A table for the tests of the commands."""

import re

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
