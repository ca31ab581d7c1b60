"""The commands and their flags."""

import argparse
import math
import re
from pathlib import Path
from typing import NoReturn

from torchgl import __version__
from torchgl._cli import flag_types
from torchgl._cli.flag_types import integer_from, number_within
from torchgl._cli.reader_flags import add_reader_flags


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}; see {self.prog} --help\n")


def make() -> Parser:
    top = Parser(prog="torchgl", description="Learn a graph from a table of readings.")
    top.add_argument("--version", action="version", version=__version__)
    add = top.add_subparsers(dest="command", required=True).add_parser
    _graph_flags(add("graph", help="learn a file's graph, and save it with a picture"))
    _compare_flags(add("compare", help="find out which graph helps to forecast a file"))
    _links_flags(add("links", help="list the links that beat chance, with their lags"))
    _fill_flags(add("fill", help="estimate a file's missing readings"))
    _compile_flags(add("compile", help="fill the cache of the CPU kernels"))
    return top


def _graph_flags(command: Parser) -> None:
    _add_file(command)
    _add_share(command)
    _add_period(command)
    _add_detrend(command)
    _add_out(command)
    _add_max_lag(command)
    option = command.add_argument
    option(
        "--positions", type=Path, help="a CSV file of the nodes' names and coordinates, for a map"
    )
    option(
        "--graph",
        choices=["smooth", "predictive"],
        default="smooth",
        help="who moves together, or who leads whom (default: smooth)",
    )
    option("--degree", type=number_within(1, math.inf), default=8, help="edges a node (default: 8)")
    option(
        "--horizon",
        type=integer_from(0),
        help="predictive: the steps ahead, or 0 for now (default: 1)",
    )
    option("--signed", action="store_true", help="predictive: allow negative weights")
    option(
        "--forgetting",
        type=number_within(0, 0.99),
        default=2e-3,
        help="the graph remembers 1/this many steps, and with 0 all (default: 0.002)",
    )
    option(
        "--no-clip", action="store_true", help="keep large bursts, which count as spikes otherwise"
    )
    option(
        "--wait", help="with --state: leave the latest rows this long for late readings, as in 12h"
    )
    option(
        "--state", type=Path, help="go on from this file, take only the new rows, and save it again"
    )
    add_reader_flags(command)


def _compare_flags(command: Parser) -> None:
    _add_file(command)
    _add_share(command)
    _add_period(command)
    _add_detrend(command)
    option = command.add_argument
    option("--horizon", type=integer_from(1), default=1, help="steps to forecast (default: 1)")
    option("--out", type=Path, help="a folder for a picture of the gains")
    add_reader_flags(command)


def _links_flags(command: Parser) -> None:
    _add_file(command)
    _add_share(command)
    command.add_argument(
        "--period",
        type=flag_types.period,
        metavar="STEPS",
        help="take away a cycle of this length, or with 0 none (default: the one that is found)",
    )
    _add_out(command)
    _add_max_lag(command)
    command.add_argument(
        "--level",
        type=number_within(0, 1),
        default=0.05,
        help="the false discovery rate (default: 0.05)",
    )
    add_reader_flags(command)


def _fill_flags(command: Parser) -> None:
    # By argparse's own pattern, a bound such as -10,0 would be a flag.
    command._negative_number_matcher = re.compile(r"-(\.?\d|inf)")
    _add_file(command)
    _add_out(command)
    option = command.add_argument
    option("--causal", action="store_true", help="use nothing later than the gap, as for forecasts")
    option(
        "--period",
        type=flag_types.period,
        metavar="STEPS",
        help="the length of a cycle, or 0 for none (default: the one that is found)",
    )
    option(
        "--bounds",
        nargs=2,
        type=flag_types.bound,
        metavar=("LOW", "HIGH"),
        help="of the estimates: a number, none, or one for each node or --value, as in 0,0,none",
    )
    option(
        "--limit",
        type=integer_from(0),
        metavar="STEPS",
        help="leave a gap open where the node's nearest reading is further away",
    )
    add_reader_flags(command)


def _compile_flags(command: Parser) -> None:
    option = command.add_argument
    option(
        "--dtype",
        nargs="+",
        choices=["float32", "float64"],
        default=["float32"],
        help="that of your layers; the other commands use float64 (default: float32)",
    )
    option("--all", action="store_true", help='also for rho, "auto" and over 2,048 nodes')


def _add_file(command: Parser) -> None:
    command.add_argument(
        "file", nargs="?", type=Path, help="a table, or a folder of them (default: a simulation)"
    )


def _add_share(command: Parser) -> None:
    command.add_argument(
        "--share",
        type=number_within(0, 1),
        default=1.0,
        help="use only this first share of the steps, to keep a test split out (default: 1)",
    )


def _add_period(command: Parser) -> None:
    command.add_argument(
        "--period", type=integer_from(2), metavar="STEPS", help="take away a cycle of this length"
    )


def _add_detrend(command: Parser) -> None:
    command.add_argument(
        "--detrend",
        type=integer_from(0),
        metavar="SPAN",
        help="learn from readings less their level, a running mean of this span, or with 0 "
        "from the readings (default: 12 for the predictive graph, 0 for the smooth one)",
    )


def _add_out(command: Parser) -> None:
    command.add_argument(
        "--out", type=Path, default=Path(), help="the folder for the results (default: this one)"
    )


def _add_max_lag(command: Parser) -> None:
    command.add_argument(
        "--max-lag",
        type=integer_from(1),
        default=3,
        help="the longest delay of a link (default: 3)",
    )
