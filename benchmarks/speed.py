"""Time `layer(x)` with the paper's fixed steps against the same in plain PyTorch, with output.

The rivals take turns on the same samples, and each figure is the median over the rounds.
"""

import argparse
import time
from collections.abc import Callable
from statistics import median

import torch
from torch import Tensor

from torchgl import OPADMM

Step = Callable[[Tensor], tuple[Tensor, Tensor]]
WARM_UP, ROUNDS, FORGETTING = 600, 15, 2e-3


class PlainStep:
    """The paper's step as one would write it in PyTorch. It is spared sorting its output."""

    def __init__(self, start: OPADMM, rho: float) -> None:
        n = start.num_nodes
        self.row, self.col = torch.triu_indices(n, n, 1, device=start.w.device)
        self.w, self.z, self.v, self.lam = (
            t.clone() for t in (start.w, start.z, start.v, start.lam)
        )
        self.alpha, self.beta, self.rho = float(start.alpha), float(start.beta), rho
        self.tau1, self.tau2 = 0.99 / (2 * rho * (n - 1)), 0.99 / rho
        self.degrees = self.sum_at_nodes(self.w)

    def sum_at_nodes(self, w: Tensor) -> Tensor:
        return torch.zeros_like(self.v).index_add_(0, self.row, w).index_add_(0, self.col, w)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        row, col, rho, tau1, tau2 = self.row, self.col, self.rho, self.tau1, self.tau2
        self.z.lerp_((x[row] - x[col]).square_(), FORGETTING)
        y = self.lam + rho * (self.degrees - self.v)
        self.w.sub_(y[row] + y[col] + 2 * self.z, alpha=tau1)
        self.w.clamp_(min=0).div_(2 * tau1 * self.beta + 1)
        self.degrees = self.sum_at_nodes(self.w)
        v_bar = self.v + tau2 * (rho * (self.degrees - self.v) + self.lam)
        self.v = (v_bar + (v_bar**2 + 4 * tau2 * self.alpha).sqrt()) / 2
        self.lam += rho * (self.degrees - self.v)
        edges = self.w.nonzero()[:, 0]
        i, j = row[edges], col[edges]
        return torch.stack([torch.cat([i, j]), torch.cat([j, i])]), self.w[edges].repeat(2)


def signals(kind: str, steps: int, n: int) -> Tensor:
    """A smooth random field read at random points of a square, or noise with no graph behind it."""
    noise = torch.randn(steps, n)
    if kind == "noise":
        return noise
    phases = torch.rand(n, 2) @ (6 * torch.randn(2, 32))
    return torch.randn(steps, 64) @ torch.cat([phases.sin(), phases.cos()], 1).T / 6 + 0.1 * noise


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
