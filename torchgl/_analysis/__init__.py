"""Functions of a whole series."""
