"""The exact graph for the distances that `OPADMM` holds, under a cost."""

import torch
from torch import Tensor

from torchgl._backends.cpu.working_set import TRIANGLE
from torchgl._backends.tensor import distances, faults
from torchgl._batch import solve
from torchgl._model.options import SmoothOptions
from torchgl._model.pairs import Pairs
from torchgl._model.state import State, streams


def weights(s: State[Tensor], options: SmoothOptions, pairs: Pairs, cost: Tensor) -> Tensor:
    """A weight for each entry of z, with the layer's rules for late and stuck nodes."""
    ends, parts = TRIANGLE if pairs.listed is None else pairs.listed.cpu().numpy(), []
    for one, factor in zip(streams(s), cost.view(-1, pairs.size), strict=True):
        z = one.distances.z.where(torch.logical_and(*pairs.ends(one.solver.live)), torch.inf)
        z = faults.hold_newcomers(one.faults.used, pairs, z, z) if options.tunes else z
        seen = z.nan_to_num(posinf=0).cpu().double() * distances.usable(factor).cpu().double()
        regularisation = options.avg_degree, options.alpha, options.beta
        stuck = faults.stuck(one, options).cpu().numpy()
        seen = seen.where(z.isfinite().cpu(), torch.inf)
        parts.append(solve.weights(seen, ends, options.num_nodes, *regularisation, stuck))
    return torch.stack(parts).to(cost.dtype).to(cost.device)
