"""What the layers are timed against."""

import torch
from torch import Tensor

from torchgl import OPADMM

FORGETTING = 2e-3


class PlainStep:
    """The paper's step as one would write it in PyTorch. It is spared sorting its output."""

    def __init__(self, start: OPADMM, rho: float) -> None:
        n = start.num_nodes
        self.row, self.col = torch.triu_indices(n, n, 1, device=start.w.device)
        self.w, self.z, self.v, self.lam = (
            t.clone() for t in (start.w, start.z, start.v, start.lam)
        )
        self.alpha, self.beta, self.rho = float(start.alpha), float(start.beta), rho
        self.tau1, self.tau2 = 0.99 / (2 * rho * (n - 1)), 0.99 / rho
        self.degrees = self.sum_at_nodes(self.w)

    def sum_at_nodes(self, w: Tensor) -> Tensor:
        return torch.zeros_like(self.v).index_add_(0, self.row, w).index_add_(0, self.col, w)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        row, col, rho, tau1, tau2 = self.row, self.col, self.rho, self.tau1, self.tau2
        self.z.lerp_((x[row] - x[col]).square_(), FORGETTING)
        y = self.lam + rho * (self.degrees - self.v)
        self.w.sub_(y[row] + y[col] + 2 * self.z, alpha=tau1)
        self.w.clamp_(min=0).div_(2 * tau1 * self.beta + 1)
        self.degrees = self.sum_at_nodes(self.w)
        v_bar = self.v + tau2 * (rho * (self.degrees - self.v) + self.lam)
        self.v = (v_bar + (v_bar**2 + 4 * tau2 * self.alpha).sqrt()) / 2
        self.lam += rho * (self.degrees - self.v)
        edges = self.w.nonzero()[:, 0]
        i, j = row[edges], col[edges]
        return torch.stack([torch.cat([i, j]), torch.cat([j, i])]), self.w[edges].repeat(2)


class OnlineKNN:
    """A correlation kNN graph renewed at each step, as one would write it in PyTorch."""

    def __init__(self, xs: Tensor, k: int = 8) -> None:
        self.mean, self.covariance, self.k = xs.mean(0), xs.T.cov(), k

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        delta = x - self.mean
        self.mean.add_(delta, alpha=FORGETTING)
        self.covariance.addr_(delta, delta, beta=1 - FORGETTING, alpha=FORGETTING)
        scale = self.covariance.diagonal().rsqrt()
        weights, nearest = (self.covariance * scale).fill_diagonal_(-torch.inf).topk(self.k)
        rows = torch.arange(len(x), device=x.device).repeat_interleave(self.k)
        return torch.stack([nearest.flatten(), rows]), (weights * scale[:, None]).flatten()
