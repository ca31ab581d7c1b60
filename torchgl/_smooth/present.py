"""The exact graph for the distances that `OPADMM` holds, under a cost."""

import torch
from torch import Tensor

from torchgl._core.inputs import usable_cost
from torchgl._core.pairs import Pairs
from torchgl._smooth import solve
from torchgl._smooth.options import SmoothOptions
from torchgl._smooth.state import State, streams
from torchgl._smooth.tensor import faults


def weights(s: State[Tensor], options: SmoothOptions, pairs: Pairs, cost: Tensor) -> Tensor:
    """A weight for each entry of z, with the layer's rules for late and stuck nodes."""
    parts, regularisation = [], (options.avg_degree, options.alpha, options.beta)
    for one, factor in zip(streams(s), cost.view(-1, pairs.size), strict=True):
        z = one.distances.z.where(pairs.ends(one.solver.live).all(0), torch.inf)
        z = faults.hold_newcomers(one.faults.used, pairs, z, z) if options.tunes else z
        z, factor = solve.in_float64(z), solve.in_float64(usable_cost(factor))
        seen = torch.where(z.isfinite(), z.nan_to_num(posinf=0) * factor, torch.inf)
        stuck = faults.stuck(one, options).to(z.device)
        parts.append(solve.weights(seen, pairs.to(z.device), *regularisation, stuck))
    return torch.stack(parts).to(cost.dtype).to(cost.device)
