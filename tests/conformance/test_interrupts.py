"""Real signals, in a child process that a crash would not take the suite down with."""

import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX")]


def test_an_interrupt_is_raised_between_two_samples():
    command = [sys.executable, "-m", "tests.helpers.interrupted"]
    child = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert (child.returncode, child.stdout) == (0, "done\n"), child.stderr[-3000:]
