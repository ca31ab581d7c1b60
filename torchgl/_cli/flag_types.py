"""What turns the word after a flag into its value."""

from argparse import ArgumentTypeError
from collections.abc import Callable


def literal(word: str) -> bool | int | str:
    """True, False, a position, or else a name. A word such as 007 is a name."""
    if word in ("True", "False"):
        return word == "True"
    is_digits = word.isascii() and word.isdigit()
    if is_digits and word == str(int(word)):
        return int(word)
    return word


def header(word: str) -> bool | int:
    value = literal(word)
    if isinstance(value, str):
        raise ArgumentTypeError(f"expected True, False or a line, got {word!r}")
    return value


def separator(word: str) -> str:
    return word.replace("\\t", "\t")


def period(word: str) -> int:
    """The length of a cycle, or 0 for none."""
    return 0 if word == "0" else integer_from(2)(word)


def bound(word: str) -> float | list[float | None] | None:
    try:
        values = [None if part.lower() == "none" else float(part) for part in word.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"expected a number or none, got {word!r}") from None
    return values if len(values) > 1 else values[0]


def number_within(low: float, high: float) -> Callable[[str], float]:
    def number(word: str) -> float:
        if not low <= float(word) <= high:
            raise ArgumentTypeError(f"expected a number from {low} to {high}, got {word}")
        return float(word)

    return number


def integer_from(least: int) -> Callable[[str], int]:
    def integer(word: str) -> int:
        if int(word) < least:
            raise ArgumentTypeError(f"expected at least {least}, got {word}")
        return int(word)

    return integer
