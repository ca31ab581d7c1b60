"""The options of `read_series` as flags."""

import argparse
import math
import re
from typing import Any

from torchgl._cli import flag_types

READER_OPTIONS = """missing columns exclude time node value transpose resample key header sep
    decimal dayfirst encoding max_bytes""".split()  # noqa: SIM905


def add_reader_flags(parser: argparse.ArgumentParser) -> None:
    about = "Each replaces a detection. A COLUMN is a name, a position from 0, or a shell pattern."
    option = parser.add_argument_group("reading the file", about).add_argument
    columns: dict[str, Any] = {
        "nargs": "+",
        "action": "extend",
        "type": flag_types.literal,
        "metavar": "COLUMN",
    }
    true_or_false: dict[str, Any] = {"type": flag_types.literal, "choices": [True, False]}
    option(
        "--missing",
        action="append",
        default=[],
        metavar="MARKER",
        help="a further marker, such as -200, or for one node, as in SWELL=99",
    )
    option("--columns", **columns, help="the nodes to keep")
    option("--exclude", **columns, default=[], help="the nodes to drop")
    option("--time", **columns, help="what gives the time, or False")
    option("--node", **columns, help="long form: what names each row's node")
    option(
        "--value", **columns, help="long form: the readings. For a folder: each station's variables"
    )
    option("--transpose", **true_or_false, nargs="?", const=True, help="rows are nodes")
    option("--resample", help="an interval, such as 1min, to take each node's mean in")
    option(
        "--key",
        type=flag_types.literal,
        help="the sheet, array or variable of a file that has several",
    )
    option("--header", type=flag_types.header, help="True, False, or the line of the names")
    option("--dayfirst", **true_or_false, help="whether 01/02 is in February")
    option("--sep", type=flag_types.separator, help="the character between cells")
    option("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    option("--encoding", help="the name of a Python codec")
    option(
        "--max-bytes",
        type=flag_types.number_within(1, math.inf),
        default=2e9,
        help="the largest file (default: 2e9)",
    )


def reader_options(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `read_series`."""
    options = {name: getattr(args, name) for name in READER_OPTIONS}
    options["missing"] = _markers_by_node(args.missing)
    if args.time and args.time[0] is False:
        options["time"] = False
    if args.value and len(args.value) == 1:
        options["value"] = args.value[0]
    return options


def reader_words(args: argparse.Namespace) -> list[str]:
    """The reader's flags that were given, as a command line."""
    defaults = argparse.ArgumentParser()
    add_reader_flags(defaults)
    words = []
    for name in READER_OPTIONS:
        value = getattr(args, name)
        if value == defaults.get_default(name):
            continue
        flag = f"--{name.replace('_', '-')}"
        entries = value if isinstance(value, list) else [value]
        for entry in entries:
            word = str(entry).replace("\t", "\\t")
            if word.startswith("-"):
                words.append(f"{flag}={word}")
            else:
                words += [flag, word]
    return words


def _markers_by_node(words: list[str]) -> dict[str, list[str]]:
    """SWELL=99 is a marker for one node, but -200 and <=5 are for all."""
    markers: dict[str, list[str]] = {}
    for word in words:
        node, marker = "*", word
        if re.search(r"[^<>]=.", word):
            node, _, marker = word.rpartition("=")
        markers.setdefault(node, []).append(marker)
    return markers
