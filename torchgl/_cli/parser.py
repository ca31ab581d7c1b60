"""The flags."""

import argparse
import math
import re
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from torchgl import __version__

READER = """missing columns exclude time node value transpose resample key header sep decimal
    dayfirst encoding max_bytes""".split()  # noqa: SIM905
_WORD = r"""(?:'[^']*'|"[^"]*"|True|False|-?\d[\d.]*(?:e[-+]?\d+)?(?<!\.))"""
_VALUE = rf"\[{_WORD}(?:, {_WORD})*\]|\{{{_WORD}: {_WORD}(?:, {_WORD}: {_WORD})*\}}|{_WORD}"
_USERS_TEXT = r"""(?<!\w)(?:'[^']*'|"[^"]*")(?!\w)|--state \S+"""
_ARGUMENT = re.compile(
    rf"{_USERS_TEXT}|\b({'|'.join(READER)}|horizon|forgetting|detrend|period|max_lag|level|limit)=({_VALUE})?"
)


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}; see {self.prog} --help\n")


def make() -> Parser:
    top = Parser(prog="torchgl", description="Learn a graph from a table of readings.")
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True)
    graph = commands.add_parser("graph", help="learn a file's graph, and save it with a picture")
    compare = commands.add_parser("compare", help="find out which graph helps to forecast a file")
    links = commands.add_parser("links", help="list the links that beat chance, with their lags")
    for command in (graph, compare, links):
        option = command.add_argument
        option(
            "file",
            nargs="?",
            type=Path,
            help="a table, or a folder of them (default: a simulation)",
        )
        option(
            "--share",
            type=_within(0, 1),
            default=1.0,
            help="use only this first share of the steps, to keep a test split out (default: 1)",
        )
        period = "take away a cycle of this length"
        if command is links:
            period += ", or with 0 none (default: the one that is found)"
        option(
            "--period",
            type=_period if command is links else _whole(2),
            metavar="STEPS",
            help=period,
        )
    for command in (graph, compare):
        command.add_argument(
            "--detrend",
            type=_whole(0),
            metavar="SPAN",
            help="learn from readings less their level, a running mean of this span, or with 0 "
            "from the readings (default: 12 for the predictive graph, 0 for the smooth one)",
        )
    for command in (graph, links):
        option = command.add_argument
        option(
            "--out",
            type=Path,
            default=Path(),
            help="the folder for the results (default: this one)",
        )
        option(
            "--max-lag", type=_whole(1), default=3, help="the longest delay of a link (default: 3)"
        )
    links.add_argument(
        "--level", type=_within(0, 1), default=0.05, help="the false discovery rate (default: 0.05)"
    )
    option = compare.add_argument
    option("--horizon", type=_whole(1), default=1, help="steps to forecast (default: 1)")
    option("--out", type=Path, help="a folder for a picture of the gains")
    _add_graph_flags(graph)
    fill = commands.add_parser("fill", help="estimate a file's missing readings")
    _add_fill_flags(fill)
    for command in (graph, compare, links, fill):
        add_reader_flags(command)
    option = commands.add_parser("compile", help="fill the cache of the CPU kernels").add_argument
    option(
        "--dtype",
        nargs="+",
        choices=["float32", "float64"],
        default=["float32"],
        help="that of your layers; the other commands use float64 (default: float32)",
    )
    option("--all", action="store_true", help='also for rho, "auto" and over 2,048 nodes')
    return top


def _add_graph_flags(graph: argparse.ArgumentParser) -> None:
    option = graph.add_argument
    option(
        "--positions", type=Path, help="a CSV file of the nodes' names and coordinates, for a map"
    )
    option(
        "--graph",
        choices=["smooth", "predictive"],
        default="smooth",
        help="who moves together, or who leads whom (default: smooth)",
    )
    option("--degree", type=_within(1, math.inf), default=8, help="edges a node (default: 8)")
    option(
        "--horizon", type=_whole(0), help="predictive: the steps ahead, or 0 for now (default: 1)"
    )
    option("--signed", action="store_true", help="predictive: allow negative weights")
    option(
        "--forgetting",
        type=_within(0, 0.99),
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


def _add_fill_flags(fill: argparse.ArgumentParser) -> None:
    fill._negative_number_matcher = re.compile(r"-(\.?\d|inf)")  # or -10,0 would be a flag
    option = fill.add_argument
    option(
        "file", nargs="?", type=Path, help="a table, or a folder of them (default: a simulation)"
    )
    option(
        "--out", type=Path, default=Path(), help="the folder for the results (default: this one)"
    )
    option("--causal", action="store_true", help="use nothing later than the gap, as for forecasts")
    option(
        "--period",
        type=_period,
        metavar="STEPS",
        help="the length of a cycle, or 0 for none (default: the one that is found)",
    )
    option(
        "--bounds",
        nargs=2,
        type=_bound,
        metavar=("LOW", "HIGH"),
        help="of the estimates: a number, none, or one for each node or --value, as in 0,0,none",
    )
    option(
        "--limit",
        type=_whole(0),
        metavar="STEPS",
        help="leave a gap open where the node's nearest reading is further away",
    )


def add_reader_flags(parser: argparse.ArgumentParser, long_form_lists: bool = True) -> None:
    """Without `long_form_lists`, --node and --value take one word each, and the file may follow."""
    about = "Each replaces a detection. A COLUMN is a name, a position from 0, or a shell pattern."
    option = parser.add_argument_group("reading the file", about).add_argument
    several: dict[str, Any] = {
        "nargs": "+",
        "action": "extend",
        "type": _literal,
        "metavar": "COLUMN",
    }
    option(
        "--missing",
        action="append",
        default=[],
        metavar="MARKER",
        help="a further marker, such as -200, or for one node, as in SWELL=99",
    )
    option("--columns", **several, help="the nodes to keep")
    option("--exclude", **several, default=[], help="the nodes to drop")
    option("--time", **several, help="what gives the time, or False")
    several |= {} if long_form_lists else {"nargs": 1}
    option("--node", **several, help="long form: what names each row's node")
    option(
        "--value", **several, help="long form: the readings. For a folder: each station's variables"
    )
    option(
        "--transpose",
        nargs="?",
        const=True,
        type=_literal,
        choices=[True, False],
        help="rows are nodes",
    )
    option("--resample", help="an interval, such as 1min, to take each node's mean in")
    option("--key", type=_literal, help="the sheet, array or variable of a file that has several")
    option("--header", type=_header, help="True, False, or the line of the names")
    option("--dayfirst", type=_literal, choices=[True, False], help="whether 01/02 is in February")
    option("--sep", type=lambda word: word.replace("\\t", "\t"), help="the character between cells")
    option("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    option("--encoding", help="the name of a Python codec")
    option(
        "--max-bytes",
        type=_within(1, math.inf),
        default=2e9,
        help="the largest file (default: 2e9)",
    )


def reader_options(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `read_series`."""
    options = {name: getattr(args, name) for name in READER}
    options["time"] = False if args.time and args.time[0] is False else args.time
    options["missing"] = {}
    for word in args.missing:
        node, _, marker = word.rpartition("=") if re.search(r"[^<>]=.", word) else ("*", "", word)
        options["missing"].setdefault(node, []).append(marker)
    options["value"] = args.value[0] if args.value and len(args.value) == 1 else args.value
    return options


def reader_words(args: argparse.Namespace) -> list[str]:
    """The reader's flags that were given, as a command line."""
    defaults = make().parse_args(["graph"])
    words = []
    for name in READER:
        if (value := getattr(args, name)) == getattr(defaults, name):
            continue
        flag = f"--{name.replace('_', '-')}"
        for word in map(str, value if isinstance(value, list) else [value]):
            word = word.replace("\t", "\\t")
            words += [f"{flag}={word}"] if word.startswith("-") else [flag, word]
    return words


def show(line: str) -> None:
    """Print a line that holds a user's text, whatever the terminal can take."""
    code = sys.stdout.encoding or "utf-8"
    print(printable(line).encode(code, "backslashreplace").decode(code))


def in_flags(message: object) -> str:
    """A message about `read_series`'s arguments as one printable line about flags."""

    def flag(found: re.Match[str]) -> str:
        if not found[1]:
            return found[0]
        name = f"--{found[1].replace('_', '-')}"
        if not found[2]:
            return name
        entries = re.findall(rf"({_WORD})(?:: ({_WORD}))?", found[2])
        words = ["=".join(_unquoted(part) for part in entry if part) for entry in entries]
        return " ".join(f"{name}{'=' if w.startswith('-') else ' '}{shlex.quote(w)}" for w in words)

    text = " ".join(str(message).splitlines()).replace("use find_links", "use torchgl links")
    return printable(_ARGUMENT.sub(flag, text))


def printable(text: str) -> str:
    """Control characters could drive a terminal, and XML cannot hold them."""
    return re.sub("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", " ", text)


def _unquoted(word: str) -> str:
    return word[1:-1] if word[0] in "'\"" else word


def _literal(word: str) -> bool | int | str:
    plain = word.isascii() and word.isdigit() and word == str(int(word))
    return int(word) if plain else {"True": True, "False": False}.get(word, word)


def _header(word: str) -> bool | int:
    if isinstance(value := _literal(word), str):
        raise argparse.ArgumentTypeError(f"expected True, False or a line, got {word!r}")
    return value


def _period(word: str) -> int:
    return 0 if word == "0" else _whole(2)(word)


def _bound(word: str) -> float | list[float | None] | None:
    try:
        values = [None if part.lower() == "none" else float(part) for part in word.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or none, got {word!r}") from None
    return values if len(values) > 1 else values[0]


def _within(low: float, high: float) -> Callable[[str], float]:
    def number(word: str) -> float:
        if not low <= float(word) <= high:
            raise argparse.ArgumentTypeError(f"expected a number from {low} to {high}, got {word}")
        return float(word)

    return number


def _whole(least: int) -> Callable[[str], int]:
    def integer(word: str) -> int:
        if int(word) < least:
            raise argparse.ArgumentTypeError(f"expected at least {least}, got {word}")
        return int(word)

    return integer
