"""A block of steps on a filler's buffers: as a function, and as an operator for a trace."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchgl._core.checks import inputs
from torchgl._core.dispatch import interrupts
from torchgl._core.dispatch.compiling import READS_FROM_DEVICE
from torchgl._core.graphs import Graph
from torchgl._core.options import Options
from torchgl._core.precision import full_precision
from torchgl._core.state.checkpoint import FORMAT_VERSION
from torchgl._core.state.layout import Buffers
from torchgl._filling import estimate, refit, state, uncertainty
from torchgl._filling.bounds import Bounds, checked_bounds
from torchgl._filling.state import REFIT_PERIOD, State

MAX_FORGETTING = 0.1  # a shorter memory would hold fewer samples than there are coefficients


@dataclass(frozen=True, kw_only=True)
class FillOptions(Options):
    method: str = "GapFiller"
    bounds: Bounds | None = None
    format: int = FORMAT_VERSION  # of the state, for the operator of an exported program

    def validated(self) -> Self:
        options = super().validated()
        if options.forgetting > MAX_FORGETTING:
            raise ValueError(
                f"expected forgetting between 0 and {MAX_FORGETTING}, got {options.forgetting}: "
                "so short a memory cannot fit a regression"
            )
        return replace(options, bounds=checked_bounds(self.bounds))


def fill(
    options: Options,
    buffers: Buffers,
    xs: Tensor,
    graphs: Sequence[Graph],
    learns: bool,
    with_std: bool,
) -> Tensor:
    """The samples `xs`, [T, N, F], filled. If it `learns`, each moves the state on.

    If `with_std`, the result is [2 T, N, F], and its second half holds the standard deviations.
    """
    current = state.view(buffers)
    if options.check_input:
        inputs.check_readings(xs, current.last.dtype, current.steps)
        for graph in graphs:
            _check_graph(graph, options.num_nodes)
    # Reading a value makes the host wait for the device, which the checks do anyway.
    reads_anyway = options.check_input and not current.steps.is_meta
    may_read = current.steps.is_cpu or reads_anyway
    result = current.last.new_empty(_shape_of_result(xs, with_std))
    start = 0
    until_refit = REFIT_PERIOD - int(current.steps) % REFIT_PERIOD if may_read else 1
    # Inference mode makes small operations quicker.
    with torch.inference_mode(), full_precision(xs):
        while start < len(xs):
            length = until_refit if learns else 1
            stop = min(start + length, len(xs))
            part = xs[start:stop].to(result.dtype).contiguous()
            new = estimate.estimate(current, part, graphs[start:stop])
            result[start:stop] = new.filled.view_as(part)
            if with_std:
                result[len(xs) + start : len(xs) + stop] = uncertainty.std(current, new, part.shape)
            if learns:
                with interrupts.held():
                    estimate.remember(current, new)
                    if len(part) == until_refit:
                        _refit(current, options.forgetting, is_known_due=may_read)
            start = stop
            until_refit = REFIT_PERIOD if may_read else 1
    return result


def _shape_of_result(xs: Tensor, with_std: bool) -> tuple[int, ...]:
    steps, n, features = xs.shape
    return (2 * steps if with_std else steps, n, features)


def _refit(current: State, forgetting: float, is_known_due: bool) -> None:
    """Refit in place. If the caller cannot know that it is due, the result is kept only if so."""
    is_due = current.steps % REFIT_PERIOD == 0
    for name, new in refit.refitted(current, forgetting).items():
        old = getattr(current, name)
        if is_known_due:
            old.copy_(new)
        else:
            torch.where(is_due, new, old, out=old)


def _check_graph(graph: Graph, num_nodes: int) -> None:
    edge_index, edge_weight = graph
    if edge_index.is_meta or not len(edge_weight):
        return
    least, most = map(int, edge_index.aminmax())
    if least < 0 or most >= num_nodes:
        raise ValueError(
            f"expected edge_index among the nodes 0 to {num_nodes - 1}, "
            f"got {least if least < 0 else most}"
        )
    if not float(edge_weight.abs().max()) < torch.inf:
        edge = int((~edge_weight.isfinite()).nonzero()[0])
        raise ValueError(f"expected finite weights, got {edge_weight[edge]:g} at edge {edge}")


def fill_in_trace(
    options: Options,
    buffers: Buffers,
    xs: Tensor,
    graphs: Sequence[Graph],
    learns: bool,
    with_std: bool,
) -> Tensor:
    """`fill` as one operation, whose graphs may have any number of edges."""
    steps, *others = (buffers[buffer.key] for buffer in state.BUFFERS)
    indices = [index for index, _ in graphs]
    weights = [weight for _, weight in graphs]
    tensors = [steps[None], *others]  # writes to a tensor with no axis would get lost
    operator = _fill_with_std if with_std else _fill
    result: Tensor = operator(tensors, options.as_json, xs, indices, weights, learns)
    return result


def _operator(name: str, with_std: bool) -> Callable[..., Tensor]:
    def run(
        tensors: Sequence[Tensor],
        as_json: str,
        xs: Tensor,
        indices: Sequence[Tensor],
        weights: Sequence[Tensor],
        learns: bool,
    ) -> Tensor:
        keys = [buffer.key for buffer in state.BUFFERS]
        buffers = dict(zip(keys, [tensors[0][0], *tensors[1:]], strict=True))
        options = json.loads(as_json)
        if "format" not in options:  # the program was exported with a state of format 4
            refit.upgrade(state.view(buffers))
        graphs = list(zip(indices, weights, strict=True))
        return fill(FillOptions(**options), buffers, xs, graphs, learns, with_std)

    def fake(tensors: Sequence[Tensor], as_json: str, xs: Tensor, *_: object) -> Tensor:
        return tensors[1].new_empty(_shape_of_result(xs, with_std))

    schema = (
        "(Tensor(a0!)[] tensors, str as_json, Tensor xs, Tensor[] indices, Tensor[] weights, "
        "bool learns) -> Tensor"
    )
    operator = torch.library.custom_op(
        name, run, mutates_args=["tensors"], schema=schema, **READS_FROM_DEVICE
    )
    operator.register_fake(fake)
    return operator


_fill = _operator("torchgl::fill", with_std=False)
_fill_with_std = _operator("torchgl::fill_with_std", with_std=True)
