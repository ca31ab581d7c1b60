"""How many swaps planted in real series `torchgl graph` names, and what it says without one.

In each trial, two nodes drawn at random exchange their readings from a step between 30% and 70%
of the series on. The graph is the command's default one. A swap counts as named if one of its two
nodes is, unless the untouched series names that node too. The error of its date is the distance
from the swap to the date of the node that changed most.
"""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from benchmarks.forecasting import tasks
from benchmarks.helpers.tables import markdown
from torchgl._cli import learning
from torchgl._plot import changes
from torchgl.data import Series

FORGETTING = 2e-3
DEGREE = 8


class Score(NamedTuple):
    is_restless: bool  # the verdict on the untouched series
    false_alarms: int  # the nodes that it names
    named: int  # swaps
    date_errors: list[int]  # in steps, for the named swaps that got a date


def findings(xs: Tensor) -> tuple[changes.Findings, list[int]]:
    """What the command finds, and the step of each graph."""
    series = Series(xs, [str(node) for node in range(xs.shape[1])], None)
    graphs = learning.stream(series, learning.new_layer(xs.shape[1], FORGETTING, "smooth", DEGREE))
    return learning.find_changes(series, graphs, FORGETTING), list(graphs)


def score(xs: Tensor, trials: int, generator: np.random.Generator) -> Score:
    untouched, _ = findings(xs)
    named_anyway = {change.node for change in untouched.changes}
    named = 0
    date_errors = []
    for _ in range(trials):
        pair = generator.choice(xs.shape[1], 2, replace=False).tolist()
        step = int(generator.uniform(0.3, 0.7) * len(xs))
        swapped = torch.clone(xs)
        swapped[step:, pair] = xs[step:, pair[::-1]]
        found, graph_steps = findings(swapped)
        hits = [change for change in found.changes if change.node in set(pair) - named_anyway]
        if hits:
            named += 1
            if hits[0].start_is_known:
                date_errors.append(abs(graph_steps[hits[0].moment] - step))
    return Score(untouched.is_restless, len(named_anyway), named, date_errors)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder; see docs/data.md")
    parser.add_argument("--series", nargs="+", choices=tasks.SERIES, default=list(tasks.SERIES))
    parser.add_argument("--trials", type=int, default=10, help="swaps a series (default: 10)")
    args = parser.parse_args(argv)
    tasks.check(parser, args.series, args.data)
    warnings.simplefilter("ignore")
    rows = []
    date_errors = []
    for name in args.series:
        xs = tasks.read(name, args.data)
        result = score(xs, args.trials, np.random.default_rng(0))
        verdict = f"{result.false_alarms} of {xs.shape[1]} nodes named"
        if result.is_restless:
            verdict = "too restless"
        rows.append([name, verdict, f"{result.named} of {args.trials}"])
        date_errors += result.date_errors
    print(markdown(["series", "untouched", "swaps named"], rows))
    if date_errors:
        print(
            f"\n{len(date_errors)} swaps got a date. Its error is {np.median(date_errors):.0f} "
            f"steps at the median, and {max(date_errors):,} at worst."
        )


if __name__ == "__main__":
    main()
