"""Functions with no state: the exact solver, and gradients through a graph."""
