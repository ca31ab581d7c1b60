"""Graphs on points, with no state: `weighted_knn_graph`, `learn_graph` and `LatentGraph`."""
