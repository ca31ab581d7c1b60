"""`torchgl compare`."""

import argparse
import math
import shlex
from importlib.util import find_spec

import numpy as np
import pandas as pd

from torchgl import compare_graphs
from torchgl._analysis.compare.ranking import EARLY
from torchgl._cli import messages, outputs, reader_flags, reading, symptom_notes
from torchgl._core import clock
from torchgl.data import Series

MAX_NODES = 10_000
PICTURE = "compare.png"
LEARNED_GRAPHS = ("smooth", "predictive")
FORMATS = {"error": "{:.4f}", "gain": "{:.1f}%", "uncertainty": "{:.1f}%", "degree": "{:.1f}"}
LEGEND = """
Each graph is learned from the first three quarters of the steps, and scored on the last.
  error         a linear forecaster's RMSE with the graph, in standard deviations of each node
  gain          how much less that is than with no graph
  uncertainty   half the width of a 95% interval for the gain
  tied          whether the graph cannot be told from the best one
  degree        edges a node
  beats_random  whether it is clearly better than neighbours drawn at random
"""


def run(args: argparse.Namespace) -> None:
    if args.out:
        outputs.protect(args.file, [args.out / PICTURE], "--out")
        if not (find_spec("matplotlib") and find_spec("networkx")):
            raise ImportError(
                '--out writes a picture; for it, pip install matplotlib "networkx[default]"'
            )
        args.out.mkdir(parents=True, exist_ok=True)
    whole = reading.read(args)
    series = reading.first_share(whole, args.share)
    reading.check_nodes(len(series.names), MAX_NODES, "compare graphs")
    symptom_notes.note_outages(series)
    scored = reading.with_skipped_steps(series) if args.period else series
    table = compare_graphs(scored, horizon=args.horizon, detrend=args.detrend, period=args.period)
    formatters = {name: form.format for name, form in FORMATS.items()}
    print(f"{LEGEND}\n{table.to_string(formatters=formatters, index_names=False)}\n")
    if args.out:
        from torchgl._cli import pictures

        pictures.draw_gains(table, args.out / PICTURE)
        print(f"Saved {PICTURE} in {args.out.resolve()}")
    share = _share(_early_rows(series, scored), len(whole.values))
    commands = {name: _command(args, name, share) for name in LEARNED_GRAPHS}
    messages.print_line(_advice(table, commands, None if args.period else series))


def _advice(table: pd.DataFrame, commands: dict[str, str], series: Series | None) -> str:
    """What to do, in one line. `series` is searched for a cycle, and is None if one was given."""
    helpful = table[table.gain > table.uncertainty]
    if not helpful.tied.any():
        return "No graph is clearly better than none here, so try your model without one first."
    winners = helpful[helpful.tied & helpful.beats_random]
    if winners.empty:
        cycle = None if series is None else symptom_notes.cycle_of(series)
        return _any_neighbours_would_do(table.gain.max(), cycle)

    # The command line is given for the best of the winners that `torchgl graph` can make.
    learned = [name for name in winners.index if name in commands]
    labels = {name: name for name in table.index}
    best = winners.index[0]
    labels[best] = f"{best} graph"
    if learned:
        labels[learned[0]] += f" ({commands[learned[0]]})"
    text = f"Take the {labels[best]}, which lowers the error by {winners.gain.iloc[0]:.1f}%"
    tied = [labels[name] for name in table.index[table.tied] if name not in (best, "none")]
    if tied:
        text += f", though it ties with {' and '.join(tied)}"
    if learned:
        text += ". That command makes the graph that was scored; without --share it uses every step"
    return f"{text}."


def _any_neighbours_would_do(gain: float, cycle: int | None) -> str:
    text = (
        f"Any neighbours would do: the best graph lowers the error by {gain:.1f}%, "
        "but not clearly more than random ones. The gain comes from what all nodes share"
    )
    if cycle:
        return f"{text}, such as their cycle of {cycle} steps; --period {cycle} looks past it."
    return f"{text}, so a mean over all nodes may serve as well as a graph."


def _command(args: argparse.Namespace, name: str, share: str) -> str:
    words = ["torchgl", "graph", "--graph", name, "--forgetting", "0", "--no-clip"]
    if name == "predictive" and args.horizon != 1:
        words += ["--horizon", str(args.horizon)]
    for flag in ("detrend", "period"):
        if getattr(args, flag) is not None:
            words += [f"--{flag}", str(getattr(args, flag))]
    words += ["--share", share]
    if args.file:
        looks_like_a_flag = str(args.file).startswith("-")
        words.append(f"./{args.file}" if looks_like_a_flag else str(args.file))
    return shlex.join([*words, *reader_flags.reader_words(args)])


def _early_rows(series: Series, scored: Series) -> int:
    """The file's rows among the steps that the graphs were learned from."""
    split = int(EARLY * len(scored.values))
    if scored is series or series.times is None or scored.times is None:
        return split
    return int(np.searchsorted(clock.numbers(series.times), clock.numbers(scored.times)[split]))


def _share(rows: int, steps: int) -> str:
    """The shortest `--share` that leaves this many of the steps."""
    for digits in range(2, 16):
        share = math.ceil(rows / steps * 10**digits - 1e-9) / 10**digits
        if reading.steps_in(share, steps) == rows:
            break
    return str(share)
