"""Text for the terminal: the library's messages in the words of the flags, and users' names."""

import re
import shlex
import sys

from torchgl._cli.reader_flags import READER_OPTIONS

_OPTIONS = [*READER_OPTIONS, "horizon", "forgetting", "detrend", "period", "max_lag", "level"]
_OPTIONS += ["limit"]

_QUOTED = r"""(?:'[^']*'|"[^"]*")"""
_NUMBER = r"-?\d[\d.]*(?:e[-+]?\d+)?(?<!\.)"
_SCALAR = rf"(?:{_QUOTED}|True|False|{_NUMBER})"
_LIST = rf"\[{_SCALAR}(?:, {_SCALAR})*\]"
_DICT = rf"\{{{_SCALAR}: {_SCALAR}(?:, {_SCALAR}: {_SCALAR})*\}}"
_ARGUMENT = rf"\b(?P<option>{'|'.join(_OPTIONS)})=(?P<value>{_LIST}|{_DICT}|{_SCALAR})?"
# A user's text is matched as a whole, so that nothing within it is taken for an argument.
_USERS_TEXT = rf"(?<!\w){_QUOTED}(?!\w)|--state \S+"


def print_line(line: str) -> None:
    """Print a line that holds a user's text, whatever the terminal can take."""
    encoding = sys.stdout.encoding or "utf-8"
    print(printable(line).encode(encoding, "backslashreplace").decode(encoding))


def printable(text: str) -> str:
    """Control characters could drive a terminal, and XML cannot hold them."""
    return re.sub("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", " ", text)


def in_flags(message: object) -> str:
    """A message as one printable line, with `--time False` in place of `time=False`."""
    text = " ".join(str(message).splitlines()).replace("use find_links", "use torchgl links")
    return printable(re.sub(f"{_USERS_TEXT}|{_ARGUMENT}", _as_flags, text))


def _as_flags(match: re.Match[str]) -> str:
    """A list or a dict gives the flag once for each entry."""
    if not match["option"]:
        return match[0]
    flag = f"--{match['option'].replace('_', '-')}"
    if not match["value"]:
        return flag
    flags = []
    for entry in re.findall(rf"({_SCALAR})(?:: ({_SCALAR}))?", match["value"]):
        word = "=".join(_unquoted(part) for part in entry if part)
        separator = "=" if word.startswith("-") else " "
        flags.append(f"{flag}{separator}{shlex.quote(word)}")
    return " ".join(flags)


def _unquoted(word: str) -> str:
    return word[1:-1] if word[0] in "'\"" else word
