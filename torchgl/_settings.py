"""The layer's options: their defaults, their checks, and the form that the back ends read."""

import math
import numbers
import sys
from typing import Any, NamedTuple

from torch import Tensor

METHODS = ("OPADMM", "OnlinePG", "OnlineDPG")  # checkpoints hold an index into this
ADMM, PG, DPG = range(3)
DEFAULT_DEGREE = 8
MAX_PAIRS = 10**9
TUNED_ITERATIONS = 12
INSIDE_BOUND = 0.99  # a default τ, as a share of its convergence bound

# Constants of the method; docs/method.md has the formulas.
MIN_READS = 3  # two standardised readings are ±1 whatever the signal
RHO_SCALE = 0.4
RHO_SHARE = 0.03  # of μ, where that is more than RHO_SCALE of θ
MAX_RHO_SCALE = 1e4
MAX_DRIFT = 1e9  # of μ from its guess, either way
K_DECAY = 0.5
DEGREE_GAIN = 0.5
MAX_CORRECTION = 8.0
MISS_NOISE = 0.05  # smaller misses of the degree say little about the gain
MIN_TRUST = 1e-3
MIN_THETA = 0.01  # times the median nearest distance

# Constants for faulty sensors; docs/faults.md has the rules.
DUPLICATE = 1e-4  # times the median nearest distance
MIN_REPEATS = 8
PROBATION = 32  # readings
SHARE = 4  # a quarter: of the memory for a node to be stuck, of the most readings to be new
CLIP = 4.0  # spreads
CLIP_FORGETTING = 2e-3  # at least, or a change of scale would be clipped for ever
WARM = 4  # a first reading and three changes


class Settings(NamedTuple):
    """Checked options. An absent number is 0, so that every kernel has one signature."""

    num_nodes: int
    avg_degree: float
    alpha: float
    beta: float
    forgetting: float
    debias: bool
    standardize: bool
    rho: float
    tau1: float
    tau2: float
    iterations: int
    tunes: bool  # whether anything adapts to the data: the steps, or α and β
    degree_gain: float  # the most of the degree's logarithmic miss that corrects log θ at a step
    method: int
    num_streams: int = 0
    robust: bool = False
    candidates: int = 0  # how many, if the pairs are listed
    renews: bool = False  # whether the list is found and renewed by the layer


def resolve(
    num_nodes: int,
    *,
    avg_degree: float | None = None,
    alpha: float | Tensor | None = None,
    beta: float | Tensor | None = None,
    forgetting: float = 0,
    debias: bool = True,
    standardize: bool = False,
    rho: float | None = None,
    tau1: float | None = None,
    tau2: float | None = None,
    iterations: int | None = None,
    num_streams: int | None = None,
    robust: bool = False,
    method: int = ADMM,
) -> Settings:
    """Check the options of `OPADMM`, alone and against each other, and fill in the defaults."""
    num_nodes = integer("num_nodes", num_nodes, least=2)
    if iterations is None:
        iterations = TUNED_ITERATIONS if method == ADMM and rho is None else 1
    iterations = integer("iterations", iterations, least=1)
    return Settings(
        num_nodes,
        *_regularisation(num_nodes, avg_degree, alpha, beta),
        _forgetting(forgetting, debias, standardize),
        bool(debias),
        bool(standardize),
        *_steps(num_nodes, rho, tau1, tau2),
        iterations,
        tunes=method == ADMM and (rho is None or alpha is None),
        degree_gain=DEGREE_GAIN * min(1, iterations / TUNED_ITERATIONS),
        method=method,
        num_streams=0 if num_streams is None else integer("num_streams", num_streams, least=1),
        robust=bool(robust),
    )


def check_size(num_nodes: int, streams: int, max_pairs: float, bytes_a_pair: int) -> None:
    """Refuse all the pairs of these nodes if they are too many, before anything is allocated."""
    pairs = max(streams, 1) * (num_nodes * (num_nodes - 1) // 2)
    if not pairs <= number("max_pairs", max_pairs):
        raise ValueError(
            f"expected at most max_pairs={max_pairs:,.0f} pairs, got {pairs:,} from {num_nodes:,} "
            f"nodes, which would need {round(pairs * bytes_a_pair / 1e9, 1):,g} GB of memory; "
            "allow fewer pairs with candidates=, or raise max_pairs"
        )


def any_size_degree(avg_degree: float | None, alpha: Any, beta: Any) -> float | None:
    """Check the regularisation for graphs of any size. Give the degree, or None with α and β."""
    if avg_degree is not None:
        between("avg_degree", avg_degree, 1, math.inf)
    return _regularisation(sys.maxsize, avg_degree, alpha, beta)[0] or None


def _regularisation(
    num_nodes: int, avg_degree: float | None, alpha: Any, beta: Any
) -> tuple[float, float, float]:
    if alpha is None and beta is None:
        if avg_degree is None:
            avg_degree = min(DEFAULT_DEGREE, num_nodes - 1)
        if not 1 <= number("avg_degree", avg_degree) <= num_nodes - 1:
            raise ValueError(
                f"expected avg_degree between 1 and num_nodes - 1 = {num_nodes - 1}, "
                f"got {avg_degree}"
            )
        return float(avg_degree), 0.0, 0.0
    if avg_degree is not None:
        raise ValueError(
            "expected either avg_degree or alpha and beta, "
            f"got avg_degree={avg_degree} with alpha={alpha} and beta={beta}"
        )
    if alpha is None or beta is None:
        raise ValueError(f"expected both alpha and beta or neither, got {alpha=} and {beta=}")
    return 0.0, positive("alpha", alpha), positive("beta", beta)


def _forgetting(forgetting: float, debias: bool, standardize: bool) -> float:
    forgetting = between("forgetting", forgetting, 0, 1)
    if forgetting == 0 and not debias:
        raise ValueError(
            "expected forgetting above 0 with debias=False, got 0: no sample would have any weight"
        )
    if forgetting == 1 and standardize:
        raise ValueError(
            "expected forgetting below 1 with standardize=True, got 1: one sample has no spread"
        )
    return forgetting


def _steps(
    num_nodes: int, rho: float | None, tau1: float | None, tau2: float | None
) -> tuple[float, float, float]:
    if rho is None:
        if tau1 is not None or tau2 is not None:
            raise ValueError(
                f"expected rho with tau1 or tau2, got {tau1=} and {tau2=} without it; "
                "leave all three out for steps that tune themselves"
            )
        return 0.0, 0.0, 0.0
    rho = positive("rho", rho)
    bound1, bound2 = 1 / (2 * rho * (num_nodes - 1)), 1 / rho
    tau1 = INSIDE_BOUND * bound1 if tau1 is None else positive("tau1", tau1)
    tau2 = INSIDE_BOUND * bound2 if tau2 is None else positive("tau2", tau2)
    if tau1 >= bound1:
        raise ValueError(
            f"expected tau1 < 1 / (2 rho (num_nodes - 1)) = {bound1:.6g} to converge, got {tau1}"
        )
    if tau2 > bound2:  # equality is H = 0, the case of the paper's regret bound
        raise ValueError(f"expected tau2 <= 1 / rho = {bound2:.6g} to converge, got {tau2}")
    return rho, tau1, tau2


def integer(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"expected {name} to be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"expected {name} to be at least {least}, got {value}")
    return int(value)


def number(name: str, value: Any) -> float:
    if isinstance(value, Tensor) and value.numel() == 1:
        return float(value.detach())
    if isinstance(value, bool | Tensor) or not hasattr(value, "__float__"):
        raise TypeError(f"expected {name} to be a number, got {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if not 0 < (checked := number(name, value)) < math.inf:
        raise ValueError(f"expected {name} to be positive and finite, got {value}")
    return checked


def between(name: str, value: Any, low: float, high: float) -> float:
    if not (low <= (checked := number(name, value)) <= high and math.isfinite(checked)):
        raise ValueError(f"expected {name} between {low} and {high}, got {value}")
    return checked
