"""Our warnings, as the notes of a command."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from torchgl._cli import parser
from torchgl._core.warning import GraphWarning

said: list[str] = []  # in this run, for the page


@contextmanager
def shown() -> Iterator[None]:
    """Print each in the words of the flags. Those of other libraries are no news about the data."""

    def note(message: Warning | str, category: type[Warning], *_: object) -> None:
        if category is GraphWarning and (text := parser.in_flags(message)) not in said:
            said.append(text)
            print(f"Note: {text}", file=sys.stderr)

    said.clear()
    with warnings.catch_warnings():
        warnings.simplefilter("always", GraphWarning)
        warnings.showwarning = note  # type: ignore[assignment]
        yield
