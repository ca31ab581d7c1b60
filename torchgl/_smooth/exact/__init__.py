"""The batch solver, behind `solve`, `graph(cost)` and the builders. Start at `minimiser.py`."""
