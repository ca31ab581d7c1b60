"""Our warnings, as the notes of a command."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from torchgl._cli import messages
from torchgl._core.checks.warning import GraphWarning

printed: list[str] = []  # The page repeats the notes of this run.


@contextmanager
def printing() -> Iterator[None]:
    """Print each of our warnings once, in the words of the flags."""
    printed.clear()
    with warnings.catch_warnings():
        warnings.simplefilter("always", GraphWarning)
        warnings.showwarning = _print_note  # type: ignore[assignment]
        yield


def _print_note(message: Warning | str, category: type[Warning], *_: object) -> None:
    if category is not GraphWarning:  # Those of other libraries are no news about the data.
        return
    text = messages.in_flags(message)
    if text not in printed:
        printed.append(text)
        print(f"Note: {text}", file=sys.stderr)
