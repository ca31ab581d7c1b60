"""The methods in tensor operations of fixed shape, for any device.

This is also their readable statement. A step reads nothing back from the device, and writes to the
buffers in place.

`step` is `OPADMM`'s, with streams on an axis after the nodes or pairs. `predictive` is
`PredictiveGraph`'s, from `moments` and `regression`.
"""

from torchgl._backends.tensor.predictive import Predictive
from torchgl._backends.tensor.step import Smooth

__all__ = ["Predictive", "Smooth"]
