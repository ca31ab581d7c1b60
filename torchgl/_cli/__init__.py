"""The command `torchgl`. Each of its commands is the module of that name."""

import importlib
import os
import sys

from torchgl._cli import messages, notes, parser


def main(argv: list[str] | None = None) -> None:
    """Show our warnings as notes, and an error as one line, both in the words of the flags."""
    args = parser.make().parse_args(argv)
    try:
        with notes.printing():
            importlib.import_module(f"{__name__}.{args.command}").run(args)
    except BrokenPipeError:  # The reader has gone, as `head` does.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
    except (OSError, TypeError, ValueError, ImportError, MemoryError) as error:
        print(f"error: {_cause(error)}", file=sys.stderr)
        sys.exit(1)


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return messages.printable(f"{error.filename}: {error.strerror}")
    if str(error):
        return messages.in_flags(error)
    return "out of memory; take fewer nodes with --columns"
