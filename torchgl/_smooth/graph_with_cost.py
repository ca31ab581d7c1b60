"""The exact graph for the distances that `OPADMM` holds, under a cost."""

import torch
from torch import Tensor

from torchgl._core.checks.inputs import usable_cost
from torchgl._core.dispatch.devices import searching_device
from torchgl._core.pairs import Pairs
from torchgl._smooth.exact import minimiser
from torchgl._smooth.options import SmoothOptions
from torchgl._smooth.state import State, streams
from torchgl._smooth.tensor import faults


def weights(s: State[Tensor], options: SmoothOptions, pairs: Pairs, cost: Tensor) -> Tensor:
    """A weight for each entry of z, with the layer's rules for late and stuck nodes."""
    regularisation = minimiser.Regularisation(options.avg_degree, options.alpha, options.beta)
    if not options.check_input:
        cost = usable_cost(cost)
    device = searching_device(cost, pairs.num_nodes)
    positions, edge_weights = [], []
    for b, (stream, factor) in enumerate(zip(streams(s), cost.view(-1, pairs.size), strict=True)):
        z = _with_cost(_usable_distances(stream, options, pairs).to(device), factor.to(device))
        at, w = minimiser.edges(z, pairs, regularisation, faults.stuck(stream, options))
        positions.append(at + b * pairs.size)
        edge_weights.append(w.to(cost.dtype))
    flat = cost.new_zeros(cost.numel())
    flat[torch.cat(positions).to(cost.device)] = torch.cat(edge_weights).to(cost.device)
    return flat.view_as(cost)


def _usable_distances(s: State[Tensor], options: SmoothOptions, pairs: Pairs) -> Tensor:
    """Infinity for the pairs that may not be edges. A rule costs time only if it applies."""
    z = s.distances.z
    if not s.solver.live.all():
        z = z.where(pairs.ends(s.solver.live).all(0), torch.inf)
    if options.tunes and faults.newcomers(s.faults.used).any():
        z = faults.hold_newcomers(s.faults.used, pairs, z, z)
    return z


def _with_cost(z: Tensor, factor: Tensor) -> Tensor:
    """Their product in float64. Infinity is kept out of it, as it would put NaN in the gradient."""
    z = z.to(torch.float64, copy=True)  # autograd keeps it, while the layer's goes on changing
    factor = factor.double()
    if z.max() < torch.inf:
        return z * factor
    return torch.where(z < torch.inf, z.nan_to_num(posinf=0) * factor, torch.inf)
