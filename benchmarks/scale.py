"""The default layer on all pairs, against plain PyTorch and against the speed of memory.

The rivals take turns on the same samples. Times are means, and ratios are of sums over the rounds.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.helpers.rivals import OnlineKNN, PlainStep
from benchmarks.helpers.timing import WARM_UP, seconds, signals
from torchgl import OPADMM

ROUNDS, BLOCK = 5, 256
PROCESS = """
import resource, torch, torchgl
xs = torch.randn(100, {nodes})
torchgl.OPADMM({first})(xs[0, :{first}])
before = int(open("/proc/self/statm").read().split()[1])
layer = torchgl.OPADMM({nodes})
layer.update(xs[:80])
for x in xs[80:]:
    layer(x)
peak = next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1]
print((1024 * int(peak) - before * resource.getpagesize()) / (2 * layer.w.nbytes))
"""


def measure(kind: str, n: int, device: str) -> str:
    xs = signals(kind, WARM_UP + ROUNDS * BLOCK, n).to(device)
    layer, blocks = OPADMM(n, device=device), OPADMM(n, device=device)
    layer.update(xs[:WARM_UP])
    blocks.load_state_dict(layer.state_dict())
    w, z = layer.w.clone(), layer.z.clone()
    rivals: dict[str, tuple[Callable[[Tensor], Any], int]] = {
        "plain": (PlainStep(layer, 0.1), max(3, min(BLOCK, 3 * 10**7 // n**2))),
        "kNN": (OnlineKNN(xs[:WARM_UP]), max(5, min(BLOCK, 10**8 // n**2))),
        "pass": (lambda _: (w.add_(1), z.add_(1)), 64),
        "step": (layer, BLOCK),
    }
    times: dict[str, list[float]] = {name: [] for name in [*rivals, "update"]}
    for block in torch.split(xs[WARM_UP:], BLOCK):
        for name, (call, count) in rivals.items():
            times[name] += seconds(call, block[:count])
        times["update"].append(seconds(blocks.update, block[None])[0] / BLOCK)

    ms = {name: 1e3 * np.mean(values) for name, values in times.items()}
    cells = [
        f"{n:,}",
        kind,
        f"{ms['step']:.2g} ms",
        f"{1e3 * np.quantile(times['step'], 0.99):.2g} ms",
    ]
    cells += [
        f"{ms[a] / ms[b]:.1f}×"
        for a, b in [("plain", "step"), ("kNN", "step"), ("plain", "update")]
    ]
    cells += [f"{ms[name] / ms['pass']:.2f}" for name in ("step", "update")]
    return f"| {' | '.join(cells)} | {float(blocks.w.dist(layer.w) / layer.w.norm()):.1g} |"


def in_a_process(first: int, nodes: int, cache: str) -> float:
    """A layer's peak memory over its w and z. For Linux."""
    command = [sys.executable, "-c", PROCESS.format(first=first, nodes=nodes)]
    output = subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache})
    return float(output)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", default=[100, 1000, 6000])
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    args = parser.parse_args()
    torch.manual_seed(0)
    head = "nodes | signal | step | 99th percentile | against plain | against kNN"
    print(f"| {head} | `update` against plain | step, in passes | `update`, in passes | gap |")
    print("| --- " * 10 + "|")
    for n in args.nodes:
        for kind in ["smooth", "noise"]:
            print(measure(kind, n, args.device), flush=True)

    with tempfile.TemporaryDirectory() as cache:
        in_a_process(2100, 2100, cache)
        print(
            f"\nPeak memory at 10,000 nodes: {in_a_process(2100, 10_000, cache):.2f} times w and z"
        )


if __name__ == "__main__":
    main()
