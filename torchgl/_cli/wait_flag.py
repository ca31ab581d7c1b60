"""The word of `--wait` as a duration in the units of `clock.numbers`, and the reverse."""

import math

import pandas as pd


def parse(word: str | None, kind: str, interval: float | None) -> float:
    """`kind` is that of the file's times, and `interval` the length of its steps."""
    if word is None:
        return 0.0
    has_clock = kind in ("dates", "clock")
    try:
        if not has_clock:
            duration = float(word or 0)
        elif word.isdigit():
            duration = float(word) * (interval or 0)
        else:
            duration = float(pd.Timedelta(word) / pd.Timedelta(microseconds=1))
    except ValueError:
        duration = math.nan
    if not 0 <= duration < math.inf:
        wanted = "a length of time such as 12h, or a number of steps" if has_clock else "a number"
        raise ValueError(f"expected --wait to be {wanted} for this file, got {word!r}")
    return duration


def spell(duration: float, kind: str) -> str:
    if kind == "numbers":
        return f"{duration:g}"
    seconds = math.ceil(duration / 1e6)
    for unit, length in [("h", 3600), ("min", 60)]:
        if seconds % length == 0 or seconds > 10 * length:
            return f"{math.ceil(seconds / length)}{unit}"
    return f"{seconds}s"
