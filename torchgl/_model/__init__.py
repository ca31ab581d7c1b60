"""Options, state, pairs and graphs: data and its checks, with no algorithm."""
