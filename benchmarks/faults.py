"""Recovery from a spike or a change of scale, and a million steps in float32."""

import argparse
import resource
import time
from itertools import product

import torch
from torch import Tensor

from benchmarks.helpers.timing import signals
from torchgl import OPADMM

NODES, BEFORE, AFTER, CHECK = 100, 2000, 20_000, 50
SETTINGS = [{"standardize": s, "robust": r} for r, s in product([False, True], repeat=2)]


def spoil(xs: Tensor, fault: str) -> Tensor:
    xs = xs.clone()
    if fault == "spike":
        xs[BEFORE, 0] = 1e6 * xs.std()
    else:
        xs[BEFORE:] *= float(fault.split()[-1])
    return xs


def recovery(xs: Tensor, fault: str, standardize: bool, robust: bool) -> str:
    """The steps until w stays within 5% of a twin's that met no fault, and the largest gap."""
    layers = [OPADMM(NODES, standardize=standardize, robust=robust).to(xs.device) for _ in "ab"]
    gaps = []
    for blocks in zip(torch.split(xs, CHECK), torch.split(spoil(xs, fault), CHECK), strict=True):
        for layer, block in zip(layers, blocks, strict=True):
            layer.update(block)
        gaps.append(float(layers[1].w.dist(layers[0].w) / layers[0].w.norm()))
    last = max((k + 1 for k, gap in enumerate(gaps) if gap > 0.05), default=BEFORE // CHECK)
    return f"{'over ' * (last == len(gaps))}{CHECK * last - BEFORE:,} ({100 * max(gaps):.0f}%)"


def endurance(forgetting: float, device: str) -> str:
    """With an offset of 1,000 times the spread, and a tenth of the readings missing."""
    single, double = (OPADMM(30, forgetting=forgetting, standardize=True) for _ in "ab")
    single.to(device)
    double.to(device, torch.float64)
    mixing, gaps, ratios, peaks = signals("smooth", 64, 30) / 8, [], [], []
    for _ in range(100):
        xs = (torch.randn(10_000, 64) @ mixing + 1000).masked_fill(
            torch.rand(10_000, 30) < 0.1, torch.nan
        )
        seconds, young = [], OPADMM(30, forgetting=forgetting, standardize=True).to(device)
        for layer in (single, young, double):
            start = time.perf_counter()
            layer.update(xs.to(device))
            seconds.append(time.perf_counter() - start)
        gaps.append(float(double.w.dist(single.w) / double.w.norm()))
        ratios.append(seconds[0] / seconds[1])
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    slowdown = float(torch.tensor(ratios[-10:]).median())
    growth = peaks[-1] - peaks[9]
    return f"| {forgetting} | {100 * max(gaps):.2g}% | {slowdown:.2f} | {growth:.0f} MB |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    device = parser.parse_args().device
    torch.manual_seed(0)
    xs = signals("smooth", BEFORE + AFTER, NODES).to(device)
    print("| fault | default | `standardize` | `robust` | both |\n" + "| --- " * 5 + "|")
    for fault in ["spike", "scale times 1000", "scale times 0.001"]:
        print(f"| {fault} | {' | '.join(recovery(xs, fault, **s) for s in SETTINGS)} |", flush=True)
    print("\n| forgetting | largest gap to float64 | time against a new layer | growth in memory |")
    print("| --- " * 4 + "|")
    for forgetting in [2e-3, 0]:
        print(endurance(forgetting, device), flush=True)


if __name__ == "__main__":
    main()
