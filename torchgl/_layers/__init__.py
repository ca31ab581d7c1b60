"""The modules: one file for each layer and for the cost, on a base that owns the buffers."""
