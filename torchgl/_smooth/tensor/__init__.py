"""The method in tensor operations of fixed shape, for any device.

This is also its readable statement. A step reads nothing back from the device, and writes to the
buffers in place. Streams lie on an axis after the nodes or pairs.
"""
