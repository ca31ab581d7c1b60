"""`compare_graphs`, which ranks graphs by a forecaster's error. Start at `ranking.py`."""

from torchgl._analysis.compare.ranking import compare_graphs

__all__ = ["compare_graphs"]
