"""A first call on a new machine against the same with its kernels cached, imports included."""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.helpers.tables import markdown

START = "import torch, torchgl; torch.manual_seed(0); xs = torch.randn(20, 50)"
CALLS = {
    "`OPADMM`": "torchgl.OPADMM(50).scan(xs)[-1]",
    "`PredictiveGraph`": "torchgl.PredictiveGraph(50).scan(xs)[-1]",
    "`weighted_knn_graph`": "torchgl.weighted_knn_graph(xs, 5)",
}


def run(call: str, cache: str) -> tuple[float, bytes]:
    command = [sys.executable, "-c", f"{START}; print({call}[1].tolist())"]
    start = time.perf_counter()
    output = subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache})
    return time.perf_counter() - start, output


def main() -> None:
    rows = []
    for name, call in CALLS.items():
        with tempfile.TemporaryDirectory() as cache:
            cold, first = run(call, cache)
            warm, second = sorted(run(call, cache) for _ in range(3))[1]
        times = [f"{cold:.0f} s", f"{warm:.1f} s", f"{cold / warm:.1f}×"]
        rows.append([name, *times, str(first == second)])
    print(markdown(["first call", "cold", "warm", "ratio", "same bits"], rows))


if __name__ == "__main__":
    main()
