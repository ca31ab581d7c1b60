"""`read_series` against `pandas.read_csv`, in time and in memory. For Linux.

Each runs in a new process. Memory is the growth of its peak, from after the imports.
"""

import argparse
import gzip
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

PROCESS = """
import resource, sys, time, pandas
from torchgl.data import read_series
resident = lambda name: next(int(l.split()[1]) for l in open("/proc/self/status") if name in l)
before, start = resident("VmRSS"), time.perf_counter()
try:
    {call}
except ValueError as error:
    print(error, file=sys.stderr)
print(time.perf_counter() - start, (resident("VmHWM") - before) / 1e3)
"""


def measure(call: str, times: int) -> np.ndarray:
    """The least seconds and megabytes."""
    command = [sys.executable, "-c", PROCESS.format(call=call)]
    runs = [subprocess.check_output(command).split() for _ in range(times)]
    return np.asarray(np.array(runs, float).min(0))


def write_table(path: Path, megabytes: int, nodes: int) -> None:
    """Speeds to two decimals, a minute apart, with a few gaps."""
    rng = np.random.default_rng(0)
    values = np.where(rng.random((500, nodes)) < 0.02, np.nan, rng.uniform(10, 80, (500, nodes)))
    head, *rows = pd.DataFrame(values).add_prefix("s").round(2).to_csv(index=False).splitlines()
    steps = megabytes * 10**6 // (len(rows[0]) + 21)
    times = (np.datetime64("2020-01-01T00:00:00") + 60 * np.arange(steps)).astype(str)
    with path.open("w") as file:
        file.write(f"time,{head}\n")
        file.writelines(f"{time},{rows[k % 500]}\n" for k, time in enumerate(times))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, default=72)
    size = parser.parse_args().megabytes
    print("| table | pandas | `read_series` | time | memory |\n" + "| --- " * 5 + "|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for megabytes, nodes in [(size, 10), (size, 325), (size, 3000), (10 * size, 325)]:
            write_table(path, megabytes, nodes)
            calls = [f"{read}({str(path)!r})" for read in ("pandas.read_csv", "read_series")]
            theirs, ours = (measure(call, 2 if megabytes == size else 1) for call in calls)
            cells = [f"{run[0]:.1f} s, {run[1]:,.0f} MB" for run in (theirs, ours)]
            cells += [f"{ratio:.1f}×" for ratio in ours / theirs]
            print(f"| {megabytes} MB, {nodes:,} nodes | {' | '.join(cells)} |", flush=True)

        path.write_bytes(gzip.compress(b"1.5,2.5,3.5\n" * 10**6) * 500)
        refusals = {"gzip that unpacks to 6 GB": measure(f"read_series({str(path)!r})", 1)}
        rows = "".join(f"{k},n{k // 2},1.5\n" for k in range(60_000))
        path.write_text(f"time,node,value\n{rows}")
        call = f"read_series({str(path)!r}, node='node', value='value')"
        refusals["long form of 60,000 by 30,000"] = measure(call, 1)
    for name, (seconds, megabytes) in refusals.items():
        print(f"Refusing {name}: {seconds:.1f} s, {megabytes:.0f} MB")


if __name__ == "__main__":
    main()
