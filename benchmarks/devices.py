"""What the modules ask of a device, and on a GPU, how long each way of taking a step takes.

With no GPU it counts on a stand-in device, and sets the CPU's times beside an estimate for a GPU.
"""

import argparse
import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from benchmarks.helpers import stand_in
from benchmarks.helpers.counting import Count
from benchmarks.helpers.rivals import PlainStep
from benchmarks.helpers.tables import markdown
from benchmarks.helpers.timing import WARM_UP, seconds, signals
from torchgl import OPADMM, GapFiller, PredictiveGraph, learn_graph, solve, weighted_knn_graph

STEPS, ROUNDS = 32, 4
FIXED: dict[str, Any] = {"sparse": "padded", "check_input": False}
COLUMNS = ["layer", "nodes", "state", "on the CPU", "hosted", "tensor code", "plain PyTorch"]
COLUMNS += ["compiled", "its kernels + calls", "error of tensor code"]
BYTES_A_SECOND = 8e9  # assumed between a GPU and pageable memory

Calls = dict[str, Callable[[], stand_in.Counts]]


def in_tensors(layer: type, n: int, **options: Any) -> Any:
    with mock.patch.dict(os.environ, TORCHGL_BACKEND="tensor"):
        return layer(n, **FIXED, **options)


def asked(call: Callable[[], Any]) -> stand_in.Counts:
    """What a second call asks of the stand-in."""
    call()
    with stand_in.counted() as counts:
        call()
    return counts


def asked_backward(forward: Callable[[], Tensor], cost: Tensor) -> stand_in.Counts:
    loss = forward().sum()
    with stand_in.counted() as counts:
        torch.autograd.grad(loss, cost)
    return counts


def layer_calls(layer: Any, xs: Tensor) -> Calls:
    cost = xs.new_ones(layer.num_nodes, layer.num_nodes).requires_grad_()
    layer.update(xs)
    return {
        "a step": partial(asked, lambda: layer(xs[0], cost)),
        f"`scan` of {len(xs)} steps": partial(asked, lambda: layer.scan(xs, cost)),
        "its backward pass": partial(asked_backward, lambda: layer.scan(xs, cost)[-1][1], cost),
        f"`update` on {len(xs)} steps": partial(asked, lambda: layer.update(xs)),
        "`graph(cost)`": partial(asked, lambda: layer.graph(cost)),
        "the backward pass of that": partial(asked_backward, lambda: layer.graph(cost)[1], cost),
    }


def module_calls(n: int, steps: int = 64) -> Calls:
    """On the stand-in, which has to be registered."""
    xs = signals("smooth", steps, n).to(stand_in.NAME)
    calls: Calls = {}
    for make in (OPADMM, PredictiveGraph):
        of_layer = layer_calls(make(n, device=xs.device), xs)
        calls |= {f"`{make.__name__}`, {name}": call for name, call in of_layer.items()}
    filler, graphs = GapFiller(n, device=xs.device), OPADMM(n, device=xs.device).scan(xs)
    calls["`GapFiller`, a step"] = partial(asked, lambda: filler(xs[0], *graphs[-1]))
    calls[f"`GapFiller`, `scan` of {steps} steps"] = partial(asked, lambda: filler.scan(xs, graphs))
    return calls


def builder_calls(n: int) -> Calls:
    x = torch.randn(n, 8).to(stand_in.NAME)
    return {
        f"`learn_graph`, {n:,} points": partial(asked, lambda: learn_graph(x)),
        f"`weighted_knn_graph`, {n:,} points": partial(asked, lambda: weighted_knn_graph(x, 8)),
    }


def stand_in_table() -> str:
    """Launches and waits, by default and in tensor code."""
    rows: dict[str, list[str]] = {}
    for forced in ("", "tensor"):
        with mock.patch.dict(os.environ, TORCHGL_BACKEND=forced):
            for name, call in (module_calls(207, 16) | builder_calls(1024)).items():
                counts = call()
                rows.setdefault(name, [name]).extend([f"{counts.launches:,}", f"{counts.waits:,}"])
    head = ["at 207 nodes", "launches", "waits", "in tensor code: launches", "waits"]
    return markdown(head, list(rows.values()))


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


def to_its_end(step: Callable[[Tensor], Any]) -> Callable[[Tensor], None]:
    """The step, and then a wait for MPS. `seconds` waits for CUDA."""

    def run(x: Tensor) -> None:
        step(x)
        if x.is_mps:
            torch.mps.synchronize()

    return run


def times(make: type, n: int, device: str, compiles: bool) -> list[str]:
    """The ways take turns on the same samples. With no GPU, the hosted step is an estimate."""
    xs = signals("smooth", WARM_UP + STEPS, n)
    on_cpu, in_tensor_code = make(n), in_tensors(make, n, device=device)
    ways: dict[str, Any] = {"on the CPU": on_cpu, "tensor code": in_tensor_code}
    if device != "cpu":
        with mock.patch.dict(os.environ, TORCHGL_BACKEND="cpu"):
            ways["hosted"] = make(n, device=device)
    if compiles:
        ways["compiled"] = in_tensors(make, n, device=device)
    on_cpu.update(xs[:WARM_UP])
    for layer in ways.values():
        layer.load_state_dict(on_cpu.state_dict())

    size = sum(buffer.nbytes for buffer in on_cpu.buffers())
    cells = {"layer": f"`{make.__name__}`", "nodes": f"{n:,}", "state": f"{size / 1e6:.1f} MB"}
    if make is OPADMM:
        ways["plain PyTorch"] = PlainStep(in_tensor_code, 0.1)
    if compiles:
        first = xs[WARM_UP].to(device)
        ways["compiled"], cells["its kernels + calls"] = compiled(ways["compiled"], first)
    taken: dict[str, list[float]] = {name: [] for name in ways}
    for block in xs[WARM_UP:].chunk(ROUNDS):
        for name, step in ways.items():
            taken[name] += seconds(to_its_end(step), block if step is on_cpu else block.to(device))
    cells |= {name: f"{1e3 * np.median(seconds):.3g} ms" for name, seconds in taken.items()}
    estimate = np.median(taken["on the CPU"]) + 2 * size / BYTES_A_SECOND
    cells.setdefault("hosted", f"{1e3 * estimate:.2g} ms, estimated")
    if make is OPADMM:
        layer = in_tensor_code
        exact = solve(layer.z.cpu(), alpha=layer.alpha.cpu(), beta=layer.beta.cpu())
        cells["error of tensor code"] = f"{layer.w.cpu().dist(exact) / exact.norm():.2%}"
    return [cells.get(column, "") for column in COLUMNS]


def best_device() -> str:
    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() else "cpu"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", default=[207, 1000, 1400, 2000])
    parser.add_argument("--device", default=best_device())
    parser.add_argument("--compile", action="store_true", help="also compile, which takes minutes")
    args = parser.parse_args()
    if args.device == "cpu":
        stand_in.register()  # before any backward pass, which fixes autograd's devices
    warnings.filterwarnings("ignore", "the graph falls")
    torch.manual_seed(0)
    layers = [(make, n) for make in (OPADMM, PredictiveGraph) for n in args.nodes]
    print(markdown(COLUMNS, [times(*layer, args.device, args.compile) for layer in layers]))
    head = ["tensor code at 2,000 nodes", "launches", "bytes moved a pair", "peak bytes a pair"]
    rows = [[name, *(f"{value:,.0f}" for value in row)] for name, row in counts(2000).items()]
    print(f"\n{markdown(head, rows)}")
    if args.device == "cpu":
        print(f"\n{stand_in_table()}")


if __name__ == "__main__":
    main()
