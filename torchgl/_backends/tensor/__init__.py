"""The method in tensor operations of fixed shape, for any device.

This is also its readable statement. A step reads nothing back from the device, and writes to the
buffers in place. Streams run side by side, on an axis after the nodes or pairs.
"""

from torchgl._backends.tensor.step import Smooth

__all__ = ["Smooth"]
