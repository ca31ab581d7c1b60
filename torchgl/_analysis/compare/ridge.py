"""A linear forecaster that is fitted in closed form, to judge graphs by."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchgl._core.graphs import Graph

LAGS = 12
BLOCKS = 10  # runs of later steps that errors are summed in, none shorter than the horizon
PENALTY = 1e-4  # of each input's own variance, roughly
# A node is rescaled if its mean squared change exceeds both of these.
MAX_CHANGE = 4  # twice that of white noise
MAX_CHANGE_OVER_MEDIAN = 5
CHUNK = 2**21  # inputs at a time


def standardized(series: Tensor, split: int) -> Tensor:
    """In units of the steps before `split`. What does not vary there becomes missing."""
    early = series[:split] - series[:split].nanmedian(0).values  # so that a constant gives 0
    spread = (early - early.nanmean(0)).square().nanmean(0).sqrt()
    return (series - series[:split].nanmean(0)) / spread.where(spread > 0, torch.nan)


class Forecaster:
    """One ridge regression for all nodes, from a node's window and its means over one and two hops
    to its next changes. It learns from the steps before `split`, and is scored on the others."""

    def __init__(self, series: Tensor, split: int, horizon: int) -> None:
        """`series` is [T, N, F], in float64 on the CPU."""
        self.scaled = standardized(series, split)
        self.split = split
        self.horizon = horizon
        read = self.scaled.isfinite()
        varying = int(read.any(0).any(-1).sum())
        if varying < 2:
            raise ValueError(
                f"expected 2 nodes that vary in the first {split} steps, got {varying}"
            )
        latest = (torch.arange(len(series), device="cpu")[:, None, None] * read).cummax(0).values
        self.filled = self.scaled.gather(0, latest).nan_to_num()
        self.rescaled = self._rescale_outliers()
        scored = int((self.counts() > 0).sum())
        if scored < BLOCKS * horizon:
            raise ValueError(
                f"expected more readings in the last quarter of the series, from step {split} on, "
                f"got {scored} steps to score: it is too short to tell graphs apart"
            )

    def _rescale_outliers(self) -> Tensor:
        """Put in units of their later spread the nodes that would swamp all others' errors.

        Those are nodes that hardly moved before `split`, such as a pump that was off. Return them.
        """
        later = self.scaled[self.split :]
        before = self.filled[self.split - self.horizon :]
        moves = (later - before[: len(later)]).square().nanmean(0)
        is_outlier = (moves > MAX_CHANGE) & (moves > MAX_CHANGE_OVER_MEDIAN * moves.nanmedian())
        unit = torch.where(is_outlier, later.square().nanmean(0).sqrt().clamp(min=1), 1)
        self.scaled = self.scaled / unit
        self.filled = self.filled / unit
        return (unit > 1).any(-1)

    def counts(self) -> Tensor:
        """The number of targets of each later step."""
        read = self.scaled[self.split :].isfinite().sum((1, 2))
        return read.unfold(0, self.horizon, 1).sum(-1)

    def squared_errors(self, graph: Graph) -> Tensor:
        """Fit on this graph, and sum the squared errors for each later step and node."""
        hops = self._hops(graph)
        width = 3 * LAGS * self.filled.shape[-1] + 1
        grams = hops.new_zeros(self.horizon * self.filled.shape[-1], width, width)
        moments = hops.new_zeros(len(grams), width, 1)
        for x, y in self._examples(hops, LAGS - 1, self.split):
            x, y = x.flatten(0, 1), y.flatten(0, 1)
            grams += x.T @ x
            moments += (y.nan_to_num().T @ x)[..., None]
            for gram, missing in zip(grams, y.isnan().T, strict=True):
                gram -= x[missing].T @ x[missing]
        ridge = PENALTY * grams[:, -1:, -1:].clamp(min=1) * torch.eye(width, device="cpu")
        weights = torch.linalg.solve(grams + ridge, moments)[..., 0].T
        later = self._examples(hops, self.split - 1, len(hops))
        return torch.cat([(x @ weights - y).square().nansum(2) for x, y in later])

    def _hops(self, graph: Graph) -> Tensor:
        """The series, and its weighted means over one and two hops: [T, N, 3F]."""
        (source, target), weight = graph
        steps, n, width = self.filled.shape
        total = weight.new_zeros(n).index_add_(0, target, weight.abs())
        places = torch.stack([target, source])
        mean = torch.sparse_coo_tensor(
            places, weight / total[target], (n, n), device="cpu", check_invariants=False
        )
        by_node = self.filled.transpose(0, 1).flatten(1)
        one_hop = mean @ by_node
        hops = [by_node, one_hop, mean @ one_hop]
        return torch.cat([hop.view(n, steps, width) for hop in hops], -1).transpose(0, 1)

    def _examples(self, hops: Tensor, first: int, stop: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Inputs and targets, [steps, N, ·], from step `first` on. Targets end before `stop`."""
        size = max(CHUNK // (LAGS * hops[0].numel()), 1)
        for start in range(first, stop - self.horizon, size):
            end = min(start + size, stop - self.horizon)
            x = hops[start - LAGS + 1 : end].unfold(0, LAGS, 1).flatten(2)
            y = self.scaled[start + 1 : end + self.horizon].unfold(0, self.horizon, 1)
            change = y - self.filled[start:end, ..., None]
            yield torch.cat([x, torch.ones_like(x[..., :1])], -1), change.flatten(2)
