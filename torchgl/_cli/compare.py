"""`torchgl compare`."""

import argparse
import math
import shlex
from importlib.util import find_spec

import numpy as np
import pandas as pd

from torchgl import compare_graphs
from torchgl._analysis.compare import EARLY
from torchgl._cli import outputs, parser, reading
from torchgl._core import clock
from torchgl.data import Series

MAX_NODES = 10_000
PICTURE = "compare.png"
OURS = ("smooth", "predictive")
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
    reading.note_outages(series)
    scored = reading.with_skipped_steps(series) if args.period else series
    table = compare_graphs(scored, horizon=args.horizon, detrend=args.detrend, period=args.period)
    formatters = {name: form.format for name, form in FORMATS.items()}
    print(f"{LEGEND}\n{table.to_string(formatters=formatters, index_names=False)}\n")
    if args.out:
        from torchgl._cli import pictures

        pictures.draw_gains(table, args.out / PICTURE)
        print(f"Saved {PICTURE} in {args.out.resolve()}")
    share = _share(_early_rows(series, scored), len(whole.values))
    commands = {name: _command(args, name, share) for name in OURS}
    parser.show(advice(table, commands, None if args.period else series))


def advice(table: pd.DataFrame, commands: dict[str, str], cyclic: Series | None) -> str:
    """What to do, in one line. `cyclic` is the series, unless its cycle was given."""
    helpful = table[table.gain > table.uncertainty]
    if not helpful.tied.any():
        return "No graph is clearly better than none here, so try your model without one first."
    clear = helpful[helpful.tied & helpful.beats_random]
    if clear.empty:
        text = (
            f"Any neighbours would do: the best graph lowers the error by {table.gain.max():.1f}%, "
            "but not clearly more than random ones. The gain comes from what all nodes share"
        )
        if cyclic is not None and (length := reading.cycle_of(cyclic)):
            return (
                f"{text}, such as their cycle of {length} steps; --period {length} looks past it."
            )
        return f"{text}, so a mean over all nodes may serve as well as a graph."
    best = clear.index[0]
    tied = [name for name in table.index[table.tied] if name not in (best, "none")]
    made = next((name for name in clear.index if name in commands), None)
    named = {name: f"{name} ({commands[name]})" if name == made else name for name in tied}
    how = f" ({commands[best]})" if best == made else ""
    text = f"Take the {best} graph{how}, which lowers the error by {clear.gain.iloc[0]:.1f}%"
    if tied:
        text += f", though it ties with {' and '.join(named.values())}"
    if made:
        text += ". That command makes the graph that was scored; without --share it uses every step"
    return f"{text}."


def _command(args: argparse.Namespace, name: str, share: str) -> str:
    words = ["torchgl", "graph", "--graph", name, "--forgetting", "0", "--no-clip"]
    if name == "predictive" and args.horizon != 1:
        words += ["--horizon", str(args.horizon)]
    for flag in ("detrend", "period"):
        if getattr(args, flag) is not None:
            words += [f"--{flag}", str(getattr(args, flag))]
    words += ["--share", share]
    if args.file:
        words.append(f"./{args.file}" if str(args.file).startswith("-") else str(args.file))
    return shlex.join([*words, *parser.reader_words(args)])


def _early_rows(series: Series, scored: Series) -> int:
    """The file's rows among the steps that the graphs were learned from."""
    split = int(EARLY * len(scored.values))
    if scored is series or series.times is None or scored.times is None:
        return split
    return int(np.searchsorted(clock.numbers(series.times), clock.numbers(scored.times)[split]))


def _share(rows: int, steps: int) -> str:
    """The shortest `--share` that leaves this many of the steps."""
    shares = (math.ceil(rows / steps * 10**digits - 1e-9) / 10**digits for digits in range(2, 16))
    return str(next(share for share in shares if reading.steps_in(share, steps) == rows))
