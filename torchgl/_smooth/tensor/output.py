"""From the weights to the graph that the layer emits."""

from torch import Tensor

from torchgl._core import evidence
from torchgl._core.graphs import Graph
from torchgl._core.pairs import Pairs
from torchgl._smooth.options import SmoothOptions
from torchgl._smooth.state import State


def graph(s: State[Tensor], options: SmoothOptions, pairs: Pairs, w: Tensor) -> Graph:
    """The edges of `w`, lighter where they rest on few samples, except in the paper's method."""
    edge_index, at = pairs.edges(w, options.sparse, options.room)
    edge_weight = w.flatten()[at]
    if not options.tunes:
        return edge_index, edge_weight
    shared = s.distances.shared_count.to(w.dtype)
    most = s.faults.used.amax(-1)
    if options.num_streams:
        stream = at // pairs.size
        shared, most = shared[stream], most[stream]
    if counts_pairs(options):
        samples = s.distances.pair_count.flatten()[at] + shared
    else:
        samples = s.faults.used.flatten()[edge_index].amin(0).to(w.dtype)
    return edge_index, edge_weight * evidence.share(samples, most)


def counts_pairs(options: SmoothOptions) -> bool:
    """Whether each pair has a true count of its samples. If not, that of its ends has to do."""
    return options.debias and not options.renews
