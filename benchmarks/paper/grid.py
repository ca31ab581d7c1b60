"""The search for the paper's best fixed steps, which is allowed to see the answer."""

import itertools
from functools import cache

import numpy as np

from benchmarks.paper.cases import Case, settled

Point = tuple[int, int, int]  # ρ in half octaves from θ; τ₁ and τ₂ in octaves below their bounds
COARSE = list(itertools.product(range(-24, 5, 4), [0, 2], [0, 4, 8]))


class Grid:
    """Runs of one case, at one number of iterations a sample. No point runs twice."""

    def __init__(self, case: Case, iterations: int = 1) -> None:
        self.case, self.iterations = case, iterations
        self.errors = cache(lambda point: case.errors(**self.options(point)))

    def options(self, point: Point) -> dict[str, float]:
        rho = self.case.options["alpha"] * 2 ** (point[0] / 2)
        tau1 = 0.999 / (2 * rho * (self.case.num_nodes - 1)) / 2 ** point[1]
        return {
            "rho": rho,
            "tau1": tau1,
            "tau2": 1 / rho / 2 ** point[2],
            "iterations": self.iterations,
        }

    def best(self, measure: int, starts: list[Point] = COARSE) -> Point:
        """From the best start, grow the grid until every neighbour within the bounds is worse."""

        def cost(point: Point) -> float:
            return float(np.nan_to_num(settled(self.errors(point))[measure], nan=np.inf))

        best = min(starts, key=cost)
        while cost(rival := min(neighbours(best), key=cost)) < cost(best):
            best = rival
        return best


def neighbours(point: Point) -> list[Point]:
    """The points around one, diagonals included, as far as the convergence bounds allow."""
    rho, tau1, tau2 = ([at - 1, at, at + 1] for at in point)
    return [p for p in itertools.product(rho, tau1, tau2) if min(p[1:]) >= 0]
