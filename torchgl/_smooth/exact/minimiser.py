"""The exact minimiser with its gradient, on a set of pairs or among all pairs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchgl._core.dispatch.devices import searching_device, solving_device
from torchgl._core.options import DEFAULT_DEGREE
from torchgl._core.pairs import Pairs
from torchgl._smooth.exact import degree as degrees
from torchgl._smooth.exact import implicit
from torchgl._smooth.exact.backends import exact_solver
from torchgl._smooth.exact.near_pairs import NearPairs
from torchgl._smooth.exact.nearest import Distances, Triangle
from torchgl._smooth.options import Weight

MAX_STEPS = 2000
MIN_GUESSED_NODES = 2048  # for a solve that starts from the one before
MAX_GUESSED_OCTAVES = 1  # between their θ
MAX_GUESSED_MU = 1e4  # beyond which the solver's stages are quicker than any guess
MAX_GUESSED_STEPS = 20
NEAREST_PER_EDGE = 3  # pairs that a node starts with, for each edge that it is to have
MIN_SCREENED_NODES = 200  # below which a pass over all pairs costs less than picking the near ones


class Regularisation(NamedTuple):
    """Checked options: a mean degree, or else α and β."""

    degree: float | None
    alpha: Weight = None
    beta: Weight = None


@dataclass(frozen=True)
class Solution:
    """The minimiser for α = β = θ, which is that of z / θ for α = β = 1.

    Attributes:
        theta: θ, with its gradient.
        at: The positions of the edges among the pairs.
        ends: Their two nodes, [2, E].
        w: Their weights, with no gradient.
    """

    theta: Tensor
    at: Tensor
    ends: Tensor
    w: Tensor

    def prices(self, num_nodes: int) -> Tensor:
        """α/dᵢ for each node, or 0 for one with no edge."""
        weighted_degrees = Pairs(num_nodes, self.ends, self.w.device).degrees(self.w)
        return torch.where(weighted_degrees > 0, self.theta.detach() / weighted_degrees, 0)

    def weights(self, z: Tensor, num_nodes: int) -> Tensor:
        """`w`, as a function of the pairs' distances and of θ."""
        has_gradient = z.requires_grad or self.theta.requires_grad
        if not (has_gradient and torch.is_grad_enabled()):
            return self.w
        edge_index = torch.cat([self.ends, self.ends.flip(0)], 1)
        scaled = (z[self.at] / self.theta).repeat(2)
        ones = self.w.new_ones(num_nodes)
        both = implicit.weights(scaled, edge_index, self.w.repeat(2), ones, ones, exact=True)
        return both[: len(self.w)]


def weights(
    z: Tensor, pairs: Pairs, regularisation: Regularisation, stuck: Tensor | None = None
) -> Tensor:
    """A weight for each of these pairs, on the device and in the dtype of their distances."""
    at, w = edges(z, pairs, regularisation, stuck)
    return torch.zeros_like(z).index_put((at,), w)


def edges(
    z: Tensor, pairs: Pairs, regularisation: Regularisation, stuck: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The positions of the edges among these pairs, and their weights."""
    n = pairs.num_nodes
    if pairs.listed is None and regularisation.degree and n >= MIN_SCREENED_NODES:
        triangle = Triangle(z.to(searching_device(z, n)), n)
        ends, w, _ = among_all_pairs(triangle, regularisation, stuck)
        at = pairs.to(ends.device).locate(ends[0], ends[1])
    else:
        exact = z.to(solving_device(z)).double().contiguous()
        solution, _ = _solve(exact, pairs.to(exact.device), regularisation, stuck)
        at = solution.at
        w = _rescaled(solution, exact, n, regularisation)
    return at.to(z.device), w.to(z.dtype).to(z.device)


def among_all_pairs(
    distances: Distances,
    regularisation: Regularisation,
    stuck: Tensor | None = None,
    max_pairs: float = math.inf,
) -> tuple[Tensor, Tensor, NearPairs]:
    """The edges, their weights, and the near pairs that it took to find them.

    It solves on near pairs, adds those that the optimality condition calls for, and solves again.
    """
    degree = regularisation.degree
    near = NearPairs(distances, math.ceil(NEAREST_PER_EDGE * (degree or DEFAULT_DEGREE)), max_pairs)
    octave = degrees.first_octave(near.nearest_z, degree) if degree else 0
    while True:
        z, pairs = near.measured()
        solution, search = _solve(z, pairs, regularisation, stuck, octave)
        wants_more = search is not None and search.ran_out_of_pairs
        prices = solution.prices(distances.num_nodes)
        has_grown = near.add_violations(prices)
        if wants_more and not has_grown:
            has_grown = near.add_next_nearest()
        if not has_grown:
            w = _rescaled(solution, z, distances.num_nodes, regularisation)
            return solution.ends, w, near
        if search is not None and search.smooth and not wants_more:
            octave = search.octave


def minimiser(z: Tensor, pairs: Pairs, theta: Tensor, before: Solution | None = None) -> Solution:
    """Solve for α = β = θ, on contiguous distances in float64.

    The solution `before`, for a θ near this one, saves most of the steps on a large graph.
    """
    scaled = z.detach() / theta.detach()
    largest = z.detach().nan_to_num(posinf=0).max() if len(z) else z.new_zeros(())
    converged = bool((largest / theta.detach()).isfinite())  # infinity would mean no edge
    w = scaled
    if converged and len(z):
        w, converged = _minimise(scaled, pairs, _guess(before, theta, pairs.num_nodes))
    if not converged:
        raise RuntimeError(
            f"solve did not converge within {MAX_STEPS} Newton steps, on distances up to "
            f"{largest:.1e} with √(αβ) = {theta:.1e}; a denser graph is easier to find"
        )
    at = w.nonzero()[:, 0]
    return Solution(theta, at, pairs.ends_at(at), w[at])


def _guess(before: Solution | None, theta: Tensor, n: int) -> Tensor | None:
    """μ = 1/d, on the assumption that the nodes' prices stay as they were."""
    if before is None or n < MIN_GUESSED_NODES:
        return None
    if (theta / before.theta).log2().abs() > MAX_GUESSED_OCTAVES:
        return None
    mu = before.prices(n) / theta.detach()
    return mu if mu.max() <= MAX_GUESSED_MU else None


def _minimise(z: Tensor, pairs: Pairs, guess: Tensor | None) -> tuple[Tensor, bool]:
    """The weights for α = β = 1, and whether they converged. A guess that is slow is given up."""
    solver = exact_solver(z)
    if guess is not None:
        w, converged = solver.minimise(z, pairs, MAX_GUESSED_STEPS, guess)
        if converged:
            return w, True
    return solver.minimise(z, pairs, MAX_STEPS, None)


def _solve(
    z: Tensor, pairs: Pairs, regularisation: Regularisation, stuck: Tensor | None, octave: float = 0
) -> tuple[Solution, degrees.Search | None]:
    """The solution, and the search for its degree if there was one.

    As in the layer, the degree leaves out `stuck` nodes and the edges between duplicates.
    """
    if not regularisation.degree or len(z) == 0:
        root_alpha, root_beta = _roots(regularisation, z)
        return minimiser(z, pairs, root_alpha * root_beta), None

    values = z.detach()
    nearest = exact_solver(z).nearest_pairs(values, pairs)
    counted = nearest >= 0
    if stuck is not None and 2 * stuck.sum() < pairs.num_nodes:
        counted &= ~stuck.to(z.device)
    nearest = nearest[counted]
    scale = z[nearest].log().mean().exp() if len(nearest) else z.new_ones(())
    available = int((values < math.inf).sum())

    search = degrees.Search(regularisation.degree, len(nearest), octave)
    least_miss = (math.inf, 0.0)
    solution = None
    while True:
        solution = minimiser(z, pairs, scale * 2**search.octave, solution)
        count = int((counted[solution.ends] & (values[solution.at] > 0)).sum())
        miss = (abs(count - search.wanted), -search.octave)  # the greater θ wins a tie
        if miss < least_miss:
            least_miss = miss
            best = solution
        if not search.advance(count, every_pair=len(solution.at) == available):
            return best, search


def _rescaled(solution: Solution, z: Tensor, n: int, regularisation: Regularisation) -> Tensor:
    """The weights for α and β, or those that sum to 1 at a node on average."""
    w = solution.weights(z, n)
    if regularisation.degree:
        connected = int(solution.ends.flatten().bincount().count_nonzero())
        return w * (connected / (2 * w.sum())) if connected else w
    root_alpha, root_beta = _roots(regularisation, z)
    return w * (root_alpha / root_beta)


def _roots(regularisation: Regularisation, like: Tensor) -> tuple[Tensor, Tensor]:
    """√α and √β, which are 1 where they were not given."""

    def root(value: Weight) -> Tensor:
        number = 1.0 if value is None else value
        if isinstance(number, Tensor):  # MPS cannot move and cast to float64 in one call
            number = number.to(like.device)
        return torch.as_tensor(number, dtype=like.dtype, device=like.device).sqrt().reshape(())

    return root(regularisation.alpha), root(regularisation.beta)
