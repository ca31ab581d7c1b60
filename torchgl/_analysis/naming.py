"""The names under which `_plot/content.py` takes these from `_core/inputs.py`."""

from torchgl._core.inputs import is_series, values_of
from torchgl._core.inputs import node_names as names_of

__all__ = ["is_series", "names_of", "values_of"]
