"""One iteration of the paper's two rivals, with v and λ kept in the roles that ADMM gives them."""

import math

import torch
from torch import Tensor

from torchgl._core.pairs import Pairs
from torchgl._smooth.options import SmoothOptions
from torchgl._smooth.state import Solver
from torchgl._smooth.tensor.admm import prox_log


def primal(s: Solver[Tensor], pairs: Pairs, z: Tensor) -> None:
    """Proximal gradient on w. Degrees are floored, and from there double at each iteration."""
    w, alpha, beta = s.w, s.alpha, s.beta
    floor = torch.finfo(w.dtype).eps * (alpha / beta).sqrt()

    d = torch.where(s.live, s.degrees.clamp(min=floor), math.inf)
    eta = 1 / (2 * beta + 2 * alpha * (pairs.num_nodes - 1) / d.min() ** 2)
    w.copy_((w - eta * (2 * beta * w - alpha * pairs.spread(1 / d) + 2 * z)).clamp(min=0))

    s.degrees.copy_(pairs.degrees(w))
    s.v.copy_(torch.where(s.live, s.degrees.clamp(min=floor), 0))
    s.lam.copy_(torch.where(s.live, -alpha / s.v, 0))


def dual(s: Solver[Tensor], pairs: Pairs, z: Tensor) -> None:
    """Proximal gradient on μ = -λ."""
    mu = -s.lam
    L = (pairs.num_nodes - 1) / s.beta

    def weights(mu: Tensor) -> Tensor:
        return (pairs.spread(mu) - 2 * z).clamp(min=0) / (2 * s.beta)

    d = pairs.degrees(weights(mu))
    s.v.copy_(torch.where(s.live, prox_log(d - L * mu, s.alpha * L), 0))
    mu = mu - (d - s.v) / L

    s.lam.copy_(-mu)
    s.w.copy_(weights(mu))
    s.degrees.copy_(pairs.degrees(s.w))


class RivalOptions(SmoothOptions):
    """Those of a rival, which tunes nothing and brings its own iteration."""

    tunes = False
    tunes_steps = False

    def iterate(self, s: Solver[Tensor], pairs: Pairs, z: Tensor) -> None:
        raise NotImplementedError


class PrimalOptions(RivalOptions):
    def iterate(self, s: Solver[Tensor], pairs: Pairs, z: Tensor) -> None:
        primal(s, pairs, z)


class DualOptions(RivalOptions):
    def iterate(self, s: Solver[Tensor], pairs: Pairs, z: Tensor) -> None:
        dual(s, pairs, z)
