"""A cost for the layer that the task's loss can train."""

import torch
from torch import Tensor, nn

from torchgl._model.arguments import integer
from torchgl._model.candidates import checked, tidy
from torchgl._model.pairs import Pairs
from torchgl._model.ranges import state_dtype

BOUND = 3.0  # on the logarithm: no step of an optimiser can make a cost vanish or overflow


class LearnedCost(nn.Module):
    r"""The factor :math:`\exp(s_i + s_j + e_{ij})` for each pair, to pass to the layer as `cost`.

    It starts at 1, and tanh keeps the exponent within ±3. The layer holds `avg_degree` on the
    distances that it sees, so training moves edges and does not add them.

    Args:
        num_nodes: The number of nodes, N.
        pairs: Whether to learn the terms :math:`e_{ij}` beside those of the nodes.
        candidates: The list that the layer was given, if any.
        device: The device of the parameters.
        dtype: The dtype of the parameters. The cost is never less than float32.

    Example:
        >>> from torchgl import OPADMM
        >>> layer, cost = OPADMM(10, avg_degree=3), LearnedCost(10)
        >>> edge_index, edge_weight = layer(torch.randn(10), cost())
        >>> edge_weight.requires_grad
        True
    """

    _ends: Tensor | None

    def __init__(
        self,
        num_nodes: int,
        *,
        pairs: bool = True,
        candidates: Tensor | None = None,
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        n = integer("num_nodes", num_nodes, least=2)
        self.node = nn.Parameter(torch.zeros(n, device=device, dtype=dtype))
        ends = None if candidates is None else tidy(checked(candidates, n), n).to(self.node.device)
        self.register_buffer("_ends", ends)
        size = n * (n - 1) // 2 if ends is None else ends.shape[1]
        self.pair = nn.Parameter(self.node.new_zeros(size)) if pairs else None

    def reset_parameters(self) -> None:
        """Make every cost 1 again."""
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def forward(self) -> Tensor:
        """Return the cost, in the order of the layer's `z`."""
        node = self.node.to(state_dtype(self.node.dtype))
        exponent = Pairs(len(node), self._ends, node.device).spread(node)
        if self.pair is not None:
            exponent = exponent + self.pair
        return (BOUND * (exponent / BOUND).tanh()).exp()

    def extra_repr(self) -> str:
        return f"num_nodes={len(self.node)}, pairs={self.pair is not None}"
