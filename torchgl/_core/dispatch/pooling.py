"""`pool_ranks`: every rank of `torch.distributed` takes the samples of all."""

import torch
import torch.distributed as dist
from torch import Tensor

from torchgl._core.checks.inputs import Block
from torchgl._core.dispatch.backend import Record, Samples, Wrapper
from torchgl._core.dispatch.compiling import outside_trace
from torchgl._core.graphs import Graph


def world() -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    return 0, 1


class Pooled(Wrapper):
    """Orders the samples by step and then by rank, and gives the graphs after this rank's own."""

    def accept(self, block: Block, cost: Tensor | None) -> Samples:
        _, ranks = world()
        if ranks > 1:
            xs = block.tensor().detach()
            if self.options.check_input and not torch.compiler.is_compiling():
                self._check_alike(xs)
            xs = torch.stack(_gather(xs.to(self.dtype)), 1).flatten(0, 1)
            block = Block(xs, (*xs.shape,))
        return self.inner.accept(block, cost)

    def scan(self, xs: Samples, cost: Tensor | None, record: Record | None) -> list[Graph]:
        rank, ranks = world()
        graphs = []
        start = 0
        for t, position in enumerate(range(rank, len(xs), ranks)):
            self.inner.update(xs[start:position], cost)
            graphs.append(self.inner.step(xs[position : position + 1], cost))
            if record is not None:
                record(t, graphs[t])
            start = position + 1
        self.inner.update(xs[start:], cost)
        return graphs

    def _check_alike(self, xs: Tensor) -> None:
        sizes = self.steps.new_tensor([len(xs), xs.shape[-1], xs.shape[1:-1].numel()])
        ranks = [t.tolist() for t in _gather(torch.cat([sizes, self.steps.flatten()[:1]]))]
        if any(rank != ranks[0] for rank in ranks):
            raise ValueError(
                "expected the same [steps in this call, features, nodes, steps taken before] on "
                f"every rank with pool_ranks=True, got {', '.join(map(str, ranks))}"
            )


def _gather(local: Tensor) -> list[Tensor]:
    sent = local.to(_carrier(local.device.type) or local.device).contiguous()
    parts = [torch.empty_like(sent) for _ in range(dist.get_world_size())]
    dist.all_gather(parts, sent)
    return [part.to(local.device) for part in parts]


@outside_trace
def _carrier(kind: str) -> str | None:
    """A device whose tensors the process group can send, if it cannot send this kind.

    NCCL has only "cuda", which is then the current device.
    """
    kinds = [entry.split(":")[0] for entry in dist.get_backend_config().split(",")]
    return None if kind in kinds else kinds[0]
