"""The method in tensor operations of fixed shape, for any device, and its readable statement."""
