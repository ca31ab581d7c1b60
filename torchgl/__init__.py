"""Learn a graph from streaming signals, one step at a time, in front of any GNN."""

from torchgl import baselines, synthetic
from torchgl._layer import OPADMM
from torchgl._solve import solve

__all__ = ["OPADMM", "baselines", "solve", "synthetic"]
__version__ = "0.1.0"
