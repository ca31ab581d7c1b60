"""The README's first example on a new machine, against the same with its kernels cached."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def run(code: str, cache: str) -> tuple[float, bytes]:
    start, env = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": cache}
    output = subprocess.check_output([sys.executable, "-c", code], env=env)
    return time.perf_counter() - start, output


def main() -> None:
    readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
    example = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]
    code = f"import torch\ntorch.manual_seed(0)\n{example}\nprint(edge_weight.tolist())"
    with tempfile.TemporaryDirectory() as cache:
        (cold, first), (warm, second) = run(code, cache), min(run(code, cache) for _ in range(3))
    print(f"{cold:.0f} s cold, {warm:.1f} s warm: {cold / warm:.1f}×. Same bits: {first == second}")


if __name__ == "__main__":
    main()
