"""The command `torchgl`. Each of its commands is the module of that name."""

import importlib
import os
import sys
from collections.abc import Callable

from torchgl._cli import notes, parser


def main(argv: list[str] | None = None) -> None:
    args = parser.make().parse_args(argv)
    run(lambda: importlib.import_module(f"{__name__}.{args.command}").run(args))


def run(work: Callable[[], None]) -> None:
    """Show our warnings as notes, and an error as one line, both in the words of the flags."""
    try:
        with notes.shown():
            work()
    except BrokenPipeError:  # as under `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
    except (OSError, TypeError, ValueError, ImportError, MemoryError) as error:
        cause = parser.in_flags(error)
        if isinstance(error, OSError) and error.filename:
            cause = parser.printable(f"{error.filename}: {error.strerror}")
        print(
            f"error: {cause or 'out of memory; take fewer nodes with --columns'}", file=sys.stderr
        )
        sys.exit(1)
