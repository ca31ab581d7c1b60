"""What the kernels are built with. Nothing here knows the method."""
