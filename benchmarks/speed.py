"""Time `layer(x)` with the paper's fixed steps against the same in plain PyTorch, with output.

The rivals take turns on the same samples, and each figure is the median over the rounds.
"""

import argparse
import time
from collections.abc import Callable
from statistics import median

import torch
from torch import Tensor

from benchmarks.helpers.rivals import PlainStep
from benchmarks.helpers.timing import WARM_UP, signals
from torchgl import OPADMM

Step = Callable[[Tensor], tuple[Tensor, Tensor]]
ROUNDS = 15


def seconds_a_step(step: Step, xs: Tensor) -> float:
    samples = xs.unbind()
    start = time.perf_counter()
    for x in samples:
        weights = step(x)[1]
    weights[:1].cpu()  # wait for the device
    return (time.perf_counter() - start) / len(samples)


def measure(kind: str, n: int, device: str, rho: float = 0.1) -> str:
    """One row of the table. The fixed α and β are the default layer's, for a like degree."""
    xs = signals(kind, WARM_UP + ROUNDS * max(8, 50_000 // n), n).to(device)
    default = OPADMM(n).to(device)
    default.update(xs[:WARM_UP])
    fixed = OPADMM(n, rho=rho, alpha=float(default.alpha), beta=float(default.beta)).to(device)
    fixed_with_degree = OPADMM(n, rho=rho).to(device)
    fixed.update(xs[:WARM_UP])
    fixed_with_degree.update(xs[:WARM_UP])
    layers = [fixed, fixed_with_degree]
    steps: list[Step] = [PlainStep(fixed, rho), *layers]
    rounds = [[seconds_a_step(s, part) for s in steps] for part in xs[WARM_UP:].chunk(ROUNDS)]

    cells = [f"{n}", kind, f"{1e3 * median(r[0] for r in rounds):.3g} ms"]
    for k, layer in enumerate(layers, 1):
        ms, ratio = 1e3 * median(r[k] for r in rounds), median(r[0] / r[k] for r in rounds)
        cells.append(f"**{ratio:.1f}×**, {ms:.2g} ms, degree {len(layer.graph()[1]) / n:.0f}")
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", default=[100, 1000])
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    args = parser.parse_args()
    torch.manual_seed(0)
    print("| nodes | signal | plain | `rho`, `alpha`, `beta` | `rho` alone |")
    print("| --- " * 5 + "|")
    for n in args.nodes:
        for kind in ["smooth", "noise"]:
            print(measure(kind, n, args.device), flush=True)


if __name__ == "__main__":
    main()
