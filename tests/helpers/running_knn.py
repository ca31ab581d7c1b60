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
        Buffer("_variance", "BNF", least=0),
        Buffer("_squares", "BP", least=0),  # faded sums of both ends' squared standard scores
        Buffer("_products", "BP"),  # and of their products
    )

    @staticmethod
    def observe(state, options, pairs, x, has):
        count = state["_count"].add_(has).clamp(min=1).to(x.dtype)
        share = count.reciprocal().clamp(min=options.forgetting) * has
        deviation = (x - state["_mean"]) * has
        state["_mean"].add_(share * deviation)
        variance = state["_variance"].add_(share * deviation.square()).mul_(1 - share)
        u = torch.where(variance > 0, (1 - share) * deviation / variance.sqrt(), 0)

        first, second = pairs.index()
        both = has[..., first, :] & has[..., second, :]
        a, b = u[..., first, :] * both, u[..., second, :] * both
        state["_squares"].mul_(1 - options.forgetting).add_((a * a + b * b).sum(-1))
        state["_products"].mul_(1 - options.forgetting).add_((2 * a * b).sum(-1))

    @staticmethod
    def weights(state, options, pairs, cost):
        """Correlation over cost, for the pairs that are among the best at both ends."""
        first, second = pairs.index()
        score = (state["_products"] / state["_squares"]).nan_to_num(0).abs() / cost

        matrix = score.new_zeros(*score.shape[:-1], options.num_nodes, options.num_nodes)
        matrix[..., first, second] = matrix[..., second, first] = score.detach()
        least = matrix.topk(min(options.avg_degree, options.num_nodes)).values[..., -1]
        return score * (score >= least[..., first].maximum(least[..., second]))
