"""A whole layer: each node joins those that it is most correlated with.

CONTRIBUTING.md teaches from this file, and the conformance suite runs through it.
"""

import torch

from torchgl._core.layout import Buffer
from torchgl._core.simple import SimpleLayer


class RunningKNN(SimpleLayer, code=200):
    # B stands for the streams, N for the nodes, P for the pairs and F for the features.
    statistics = (
        Buffer("_count", "BNF", torch.int64, least=0),
        Buffer("_mean", "BNF"),
        Buffer("_squares", "BN", least=0),  # faded sums of squared deviations
        Buffer("_products", "BP"),  # and of their products
    )

    @staticmethod
    def observe(state, options, pairs, x, has):
        count = state["_count"].add_(has).clamp(min=1).to(x.dtype)
        share = count.reciprocal().clamp(min=options.forgetting)
        deviation = torch.where(has, x - state["_mean"], 0)
        state["_mean"].add_(share * deviation)

        deviation = deviation * (1 - share).sqrt()
        first, second = pairs.index()
        products = (deviation[..., first, :] * deviation[..., second, :]).sum(-1)
        state["_squares"].mul_(1 - options.forgetting).add_(deviation.square().sum(-1))
        state["_products"].mul_(1 - options.forgetting).add_(products)

    @staticmethod
    def weights(state, options, pairs, cost):
        """Correlation over cost, for the pairs that are among the best at both ends."""
        first, second = pairs.index()
        scale = torch.where(state["_squares"] > 0, state["_squares"].rsqrt(), 0)
        score = (state["_products"] * scale[..., first] * scale[..., second]).abs() / cost

        matrix = score.new_zeros(*scale.shape, options.num_nodes)
        matrix[..., first, second] = matrix[..., second, first] = score.detach()
        least = matrix.topk(min(options.avg_degree, options.num_nodes)).values[..., -1]
        return score * (score >= least[..., first].maximum(least[..., second]))
