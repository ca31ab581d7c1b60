"""Pooling the samples of the ranks of `torch.distributed`."""

import torch
import torch.distributed as dist
from torch import Tensor


def pool(xs: Tensor, steps_taken: Tensor, check: bool) -> tuple[Tensor, range]:
    """Every rank's samples, by step and then by rank, and the places of this rank's own."""
    if not (dist.is_available() and dist.is_initialized()):
        return xs, range(len(xs))
    if check:
        sizes = steps_taken.new_tensor([len(xs), xs.shape[-1], xs.shape[1:-1].numel()])
        ranks = [t.tolist() for t in _gather(torch.cat([sizes, steps_taken.flatten()[:1]]))]
        if any(rank != ranks[0] for rank in ranks):
            raise ValueError(
                "expected the same [steps in this call, features, nodes, steps taken before] on "
                f"every rank with pool_ranks=True, got {', '.join(map(str, ranks))}"
            )
    pooled = torch.stack(_gather(xs.contiguous()), 1).flatten(0, 1)
    return pooled, range(dist.get_rank(), len(pooled), dist.get_world_size())


def _gather(own: Tensor) -> list[Tensor]:
    parts = [torch.empty_like(own) for _ in range(dist.get_world_size())]
    dist.all_gather(parts, own)
    return parts
