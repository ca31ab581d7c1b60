"""Both layers on a GPU beside the CPU, and what their tensor code asks of any device.

With no GPU, the tensor back end runs on the CPU in its place.
"""

import argparse
import os
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from benchmarks.counting import Count
from benchmarks.scale import seconds
from benchmarks.speed import WARM_UP, PlainStep, signals
from torchgl import OPADMM, PredictiveGraph, solve

STEPS, ROUNDS = 32, 4
FIXED: dict[str, Any] = {"sparse": "padded", "check_input": False}


def in_tensors(layer: type, n: int, **options: Any) -> Any:
    with mock.patch.dict(os.environ, TORCHGL_BACKEND="tensor"):
        return layer(n, **FIXED, **options)


def counted(call: Callable[[], Any], times: int = 1) -> tuple[float, float, int]:
    """Launches and bytes, as means, and the peak of memory. On `meta`, a read would raise."""
    with Count() as count:
        for _ in range(times):
            call()
    return count.launches / times, count.bytes / times, count.peak


def counts(n: int) -> dict[str, tuple[float, float, float]]:
    """Launches, bytes a pair, and the peak of bytes a pair with the state."""
    rows, pairs = {}, n * (n - 1) // 2

    def add(name: str, layer: Any, call: Callable[[], Any], times: int = 1) -> None:
        launches, moved, peak = counted(call, times)
        state = sum(buffer.nbytes for buffer in layer.buffers())
        rows[name] = launches, moved / pairs, (state + peak) / pairs

    for name, make, features, options in [
        ("`OPADMM`, a step", OPADMM, 1, {}),
        ("with 64 features", OPADMM, 64, {}),
        ("with `rho`", OPADMM, 1, {"rho": 1}),
        ("`PredictiveGraph`, a step", PredictiveGraph, 1, {}),
    ]:
        layer = in_tensors(make, n, device="meta", **options)
        x = torch.empty(n, features, device="meta")
        layer(x)  # a first call also checks the buffers
        add(name, layer, lambda layer=layer, x=x: layer(x), STEPS)  # type: ignore[misc]
    layer, x = in_tensors(OPADMM, n, device="meta").eval(), torch.empty(n, device="meta")
    cost = torch.empty(pairs, device="meta", requires_grad=True)
    layer.update(x[None])
    add("`OPADMM` in eval mode, with a cost", layer, lambda: layer(x, cost))
    add("its backward pass", layer, layer(x, cost)[1].sum().backward)
    return rows


def compiled(layer: Any, x: Tensor) -> tuple[Any, str]:
    """The compiled layer, and its generated kernels and calls to the library's own."""
    from torch._inductor import config, metrics
    from torch._inductor.utils import run_and_get_code

    metrics.reset()
    step = torch.compile(layer, fullgraph=True, mode="reduce-overhead" if x.is_cuda else None)
    with (
        config.patch(fx_graph_cache=False),
        torch._functorch.config.patch(enable_autograd_cache=False),
    ):
        code = "".join(run_and_get_code(step, x)[1])
    calls = code.count(" = torch.ops.") + code.count("extern_kernels.") + code.count("  aten.")
    return step, f"{metrics.generated_kernel_count} + {calls}"


def times(make: type, n: int, device: str, compiles: bool) -> str:
    xs = signals("smooth", WARM_UP + STEPS, n)
    kernels, layer = make(n), in_tensors(make, n, device=device)
    kernels.update(xs[:WARM_UP])
    layer.load_state_dict(kernels.state_dict())
    rivals: dict[str, Any] = {"kernels": kernels, "tensor": layer}
    cells = dict.fromkeys(["plain", "kernels", "tensor", "compiled", "launches", "error"], "")
    if make is OPADMM:
        rivals["plain"] = PlainStep(layer, 0.1)
    if compiles:
        twin = in_tensors(make, n, device=device)
        twin.load_state_dict(kernels.state_dict())
        rivals["compiled"], cells["launches"] = compiled(twin, xs[WARM_UP].to(device))
    taken: dict[str, list[float]] = {name: [] for name in rivals}
    for block in xs[WARM_UP:].chunk(ROUNDS):
        for name, step in rivals.items():
            taken[name] += seconds(step, block if name == "kernels" else block.to(device))
    cells |= {name: f"{1e3 * np.median(own):.3g} ms" for name, own in taken.items()}
    if make is OPADMM:
        exact = solve(layer.z.cpu(), alpha=layer.alpha.cpu(), beta=layer.beta.cpu())
        cells["error"] = f"{layer.w.cpu().dist(exact) / exact.norm():.2%}"
    return f"| `{make.__name__}` | {n:,} | {' | '.join(cells.values())} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", default=[2000])
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--compile", action="store_true", help="also compile, which takes minutes")
    args = parser.parse_args()
    torch.manual_seed(0)
    print(
        "| at 2,000 nodes | launches | bytes moved a pair | peak bytes a pair |\n"
        + "| --- " * 4
        + "|"
    )
    for name, row in counts(2000).items():
        print(f"| {name} | {' | '.join(f'{value:,.0f}' for value in row)} |")
    head = f"plain on {args.device} | CPU kernels | tensor on {args.device} | compiled"
    print(f"\n| layer | nodes | {head} | its kernels + calls | error |\n" + "| --- " * 8 + "|")
    for n in args.nodes:
        for make in (OPADMM, PredictiveGraph):
            print(times(make, n, args.device, args.compile), flush=True)


if __name__ == "__main__":
    main()
