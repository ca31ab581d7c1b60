"""The search for the θ = √(αβ) that gives a graph the number of edges that was asked for.

θ is a number of octaves above the typical distance from a node to its nearest. The octaves that are
tried depend only on counts of edges, so θ scales with z, and the gradient can follow it.
"""

import math

from torch import Tensor

from torchgl._smooth.constants import TIE

TOLERANCE = 0.005
LEAST_OCTAVE = -30
FINEST_OCTAVE = 2**-20
MAX_RISE = 2  # octaves at once, as a dense graph is costly
GUESS_GRID = 16  # guesses to an octave, so that a small change of z leaves the guess alone

# The secant method needs a count that rises smoothly with θ. Otherwise the search bisects.
MIN_SMOOTH_COUNT = 400
MAX_SMOOTH_DENSITY = 0.25
MAX_SECANT_TRIALS = 6
FIRST_SLOPE = 0.7  # of log(count) in log θ. It is 2/3 for points in a plane.


def is_smooth(degree: float, num_nodes: int) -> bool:
    """Whether the count of edges is a smooth function of θ around this degree."""
    return degree * num_nodes >= MIN_SMOOTH_COUNT and degree <= MAX_SMOOTH_DENSITY * num_nodes


def first_octave(nearest_z: Tensor, degree: float) -> float:
    """A guess from each node's least distances, [N, k], by Kalofolias and Perraudin's rule.

    On its own, a node has k edges at θ² = Σ zₖ (zₖ - zⱼ), with the sum over its k nearest.
    """
    if not is_smooth(degree, len(nearest_z)):
        return 0
    z = nearest_z[:, : round(degree) + 1]
    first, last = z[:, :1], z[:, -1:]
    octaves = ((last * (last - z)).sum(1, keepdim=True).sqrt() / first).log2()
    tells = octaves.isfinite() & (last > (1 + TIE) * first)
    guess = float(octaves.where(tells, math.nan).nanmean())
    return 0 if math.isnan(guess) else round(GUESS_GRID * guess) / GUESS_GRID


class Search:
    """Proposes an `octave` at a time, and is told how many ends of edges it gave."""

    def __init__(self, degree: float, num_nodes: int, octave: float) -> None:
        self.wanted = degree * num_nodes
        self.smooth = is_smooth(degree, num_nodes)
        self.octave = octave
        self.low = -math.inf  # gave too few
        self.high = math.inf  # gave too many
        self.trials: list[tuple[float, float]] = []  # octaves, and log₂(count / wanted)
        self.ran_out_of_pairs = False

    def advance(self, count: int, every_pair: bool) -> bool:
        """Move on from an octave that gave this count, and say whether to try another.

        `every_pair` says that each pair was an edge, so that a greater θ could add none.
        """
        if abs(count - self.wanted) <= max(TOLERANCE * self.wanted, 1):
            return False
        if every_pair and count < self.wanted:
            self.ran_out_of_pairs = True
            return False

        too_many = count > self.wanted
        if too_many:
            self.high = self.octave
        else:
            self.low = self.octave
        self.trials.append((self.octave, math.log2(max(count, 1) / self.wanted)))

        secant = self._secant()
        if self.low < secant < self.high:
            self.octave = secant
        elif math.isfinite(self.high - self.low):
            self.octave = (self.low + self.high) / 2
        elif too_many:
            self.octave -= abs(self.octave) + 2
        else:
            self.octave += MAX_RISE
        return self.high - self.low > FINEST_OCTAVE and self.high > LEAST_OCTAVE

    def _secant(self) -> float:
        """Where the line through the last two trials meets the count, or NaN."""
        if not self.smooth or len(self.trials) > MAX_SECANT_TRIALS:
            return math.nan
        octave, error = self.trials[-1]
        slope = FIRST_SLOPE
        if len(self.trials) > 1:
            earlier_octave, earlier_error = self.trials[-2]
            slope = (error - earlier_error) / (octave - earlier_octave)
        if slope <= 0:
            return math.nan
        return octave + min(max(-error / slope, -2 * MAX_RISE), MAX_RISE)
