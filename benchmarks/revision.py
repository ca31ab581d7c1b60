"""Times of `OPADMM` or `GapFiller` against those in another checkout, such as the last release.

Each has its own process. They take turns on the same samples, and the ratio is the rounds' median.
"""

import argparse
import subprocess
import sys
from pathlib import Path
from statistics import median

# A worker answers each line of input with the seconds of a call, and a digest of the weights.
SETUP = """
import sys, time, torch, torchgl
torch.manual_seed(0)
n, kind = int(sys.argv[1]), sys.argv[2]
phases = torch.rand(n, 2) @ (6 * torch.randn(2, 32))
waves = torch.cat([phases.sin(), phases.cos()], 1).T / 6
def signals(count):
    if kind == "noise":
        return torch.randn(count, n)
    return torch.randn(count, 64) @ waves + 0.1 * torch.randn(count, n)
layer = torchgl.OPADMM(n)
layer.update(signals(600))
"""
STEP = """
steps = max(16, 100_000 // n)
for _ in sys.stdin:
    xs, start = signals(steps).unbind(), time.perf_counter()
    for x in xs:
        layer(x)
    print((time.perf_counter() - start) / steps, float(layer.w.square().sum()), flush=True)
"""
COST = """
for _ in sys.stdin:
    cost = (0.1 * torch.randn(len(layer.z))).exp().requires_grad_()
    start = time.perf_counter()
    loss = layer.graph(cost)[1].square().sum()
    loss.backward()
    print(time.perf_counter() - start, loss.item(), flush=True)
"""
FILLER = """
filler, graph = torchgl.GapFiller(n), layer.graph()
for _ in sys.stdin:
    xs = signals(64).masked_fill(torch.rand(64, n) < 0.1, torch.nan).unbind()
    start = time.perf_counter()
    filled = [filler(x, *graph) for x in xs]
    print((time.perf_counter() - start) / 64, float(filled[-1].square().sum()), flush=True)
"""
ROUNDS = 31


def measure(program: str, n: int, signals: str, other: Path) -> str:
    command = [sys.executable, "-c", program, str(n), signals]
    workers = [
        subprocess.Popen(command, cwd=folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        for folder in (other, Path(__file__).parents[1])
    ]

    def turn(worker: "subprocess.Popen[bytes]") -> list[float]:
        assert worker.stdin
        assert worker.stdout
        worker.stdin.write(b"\n")
        worker.stdin.flush()
        return [float(word) for word in worker.stdout.readline().split()]

    rounds = [[turn(worker) for worker in workers] for _ in range(ROUNDS)]
    for worker in workers:
        worker.communicate()
    theirs, ours = (1e3 * median(r[k][0] for r in rounds) for k in range(2))
    ratio = median(b[0] / a[0] for a, b in rounds)
    difference = max(abs(b[1] / a[1] - 1) for a, b in rounds)
    return f"| {n:,} | {theirs:.3g} ms | {ours:.3g} ms | {ratio:.2f} | {difference:.2g} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    option = parser.add_argument
    option("other", type=Path, help="the folder that holds the other torchgl")
    option("--nodes", type=int, nargs="+", default=[100, 1000, 6000])
    option("--signals", choices=["smooth", "noise"], default="smooth")
    option("--cost", action="store_true", help="time graph(cost) and its backward pass, not a step")
    option("--filler", action="store_true", help="time a step of GapFiller")
    args = parser.parse_args()
    if not (args.other / "torchgl").is_dir():
        parser.error(f"expected a checkout, but there is no {args.other / 'torchgl'}")
    program = SETUP + STEP
    if args.cost:
        program = SETUP + COST
    if args.filler:
        program = SETUP + FILLER
    print("| nodes | the other | this one | ratio | change in Σ output² |\n" + "| --- " * 5 + "|")
    for n in args.nodes:
        print(measure(program, n, args.signals, args.other), flush=True)


if __name__ == "__main__":
    main()
