"""Learn a graph from streaming signals, one step at a time, in front of any GNN."""

from torchgl._layer import OPADMM

__all__ = ["OPADMM"]
__version__ = "0.1.0"
