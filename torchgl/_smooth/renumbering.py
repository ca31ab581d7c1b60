"""The state of `OPADMM` for a network that has gained, lost or reordered nodes."""

import torch
from torch import Tensor

from torchgl._core.candidates import from_keys, keys
from torchgl._core.pairs import Pairs
from torchgl._core.precision import MAX_COUNT
from torchgl._core.state import nodes
from torchgl._core.state.layout import Buffers, Layout
from torchgl._smooth import state

# With "auto", pairs are added to fill the list. Each starts far off, as if from a few samples.
FILLER_MEDIANS = 2.5
FILLER_SAMPLES = 16


def carry_over(layout: Layout, old: Buffers, new: Buffers, index: Tensor) -> None:
    """Fill the `new` buffers, of this layout, with what `old` knows of the nodes `index`."""
    n = old["v"].shape[-1]
    before = state.view(old)
    if layout.renews:
        new["_ends"].copy_(_renewed_list(old, new["_ends"].cpu(), index))
    pairs = Pairs(len(index), new.get("_ends"), new["w"].device)
    ends = index[pairs.index().cpu()]
    origin = nodes.origins(ends, old.get("_ends"), n)
    sketch_rows = torch.cat([index, index.new_tensor([n])])
    nodes.carry_over(layout, old, new, {"N": index, "P": origin, "S": sketch_rows})

    solver, distances, tuning, *_ = state.view(new)
    fresh = origin < 0
    if fresh.any():  # these have had none of the samples that all others shared
        counts = (distances.pair_count + distances.shared_count[..., None]).clamp(max=MAX_COUNT)
        distances.pair_count.copy_(counts * ~fresh.to(counts.device))
        distances.shared_count.zero_()
    if layout.renews and distances.z.isfinite().any():
        known = distances.z[distances.z.isfinite()]
        filler = (fresh & (ends >= 0).all(0)).to(known.device)  # or it could win an edge by luck
        distances.z[filler] = FILLER_MEDIANS * known.median()
        distances.pair_count[filler] = FILLER_SAMPLES
    solver.num_edges.copy_((solver.w > 0).sum(-1))
    if (solver.num_edges != before.solver.num_edges).any():
        solver.degrees.copy_(pairs.degrees(solver.w.movedim(-1, 0)).movedim(0, -1))
        edges_before = before.solver.num_edges.clamp(min=1)
        tuning.counted_edges.mul_(solver.num_edges).floor_divide_(edges_before)
    nearest = pairs.least(distances.z.movedim(-1, 0)).movedim(0, -1)
    solver.live.logical_and_(nearest.isfinite())
    solver.v.mul_(solver.live)
    solver.lam.mul_(solver.live)


def _renewed_list(old: Buffers, ring: Tensor, index: Tensor) -> Tensor:
    """As many pairs as `ring` has: the edges, the new nodes' pairs, the nearest others, fillers."""
    n = old["v"].shape[-1]
    size = len(index)
    kept = nodes.renumbered(old["_ends"], index, n)
    pool = from_keys(torch.unique(keys(*torch.cat([kept, ring], 1), size)), size)  # type: ignore[call-arg]
    origin = nodes.origins(index[pool], old["_ends"], n)
    w = nodes.taken(old["w"].cpu(), 0, origin, 0)
    z = nodes.taken(old["z"].cpu(), 0, origin, torch.inf)
    has_new_node = (index[pool] < 0).any(0)
    rank = z.masked_fill(has_new_node, -1).masked_fill(w > 0, -2)
    chosen: Tensor = pool[:, rank.argsort(stable=True)[: ring.shape[1]].sort().values]
    return chosen
