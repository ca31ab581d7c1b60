"""The options of `OPADMM` and the baselines: defaults, and checks alone and against each other."""

import math
import sys
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from torchgl._core.checks.arguments import between, integer, number, positive
from torchgl._core.options import DEFAULT_DEGREE, Options

TUNED_ITERATIONS = 12
INSIDE_BOUND = 0.99  # a default τ, as a share of its convergence bound

Weight = float | Tensor | None  # α or β, as a user may give it


@dataclass(frozen=True, kw_only=True)
class SmoothOptions(Options):
    """None stands for a value that tunes itself."""

    avg_degree: float | None = None
    alpha: float | None = None
    beta: float | None = None
    debias: bool = True
    standardize: bool = False
    rho: float | None = None
    tau1: float | None = None
    tau2: float | None = None
    iterations: int | None = None
    method: str = "OPADMM"
    scan_period: int = 8  # the most steps between two scans of a row, for a working set

    def validated(self) -> Self:
        base = super().validated()
        n = base.num_nodes
        avg_degree, alpha, beta = _regularisation(n, base.avg_degree, base.alpha, base.beta)
        rho, tau1, tau2 = _steps(n, base.rho, base.tau1, base.tau2)
        _check_forgetting(base.forgetting, base.debias, base.standardize)
        if base.renews and (base.num_streams or not base.debias):
            raise ValueError(
                'expected candidates="auto" with neither num_streams nor debias=False: streams '
                "share their pairs, and a new pair needs its own count of samples"
            )
        return replace(
            base,
            avg_degree=avg_degree,
            alpha=alpha,
            beta=beta,
            debias=bool(base.debias),
            standardize=bool(base.standardize),
            rho=rho,
            tau1=tau1,
            tau2=tau2,
            iterations=integer("iterations", base.num_iterations, least=1),
        )

    @classmethod
    def argument_names(cls) -> list[str]:
        return [name for name in super().argument_names() if name != "scan_period"]

    @property
    def num_iterations(self) -> int:
        """`iterations`, or its default."""
        if self.iterations is not None:
            return self.iterations
        return TUNED_ITERATIONS if self.tunes_steps else 1

    @property
    def room(self) -> int:
        """The edges that fit a tensor of fixed size: half as many again as are expected."""
        degree = 2 * DEFAULT_DEGREE if self.avg_degree is None else self.avg_degree
        return math.ceil(0.75 * max(degree, 4) * self.num_nodes)

    @property
    def tunes_steps(self) -> bool:
        """Whether the step sizes adapt to the data."""
        return self.rho is None

    @property
    def settling(self) -> int:
        """The factor on FIRST_STEPS and SETTLING_ROUNDS, or 0 if the degree is left to settle."""
        if self.avg_degree is None or self.rho is not None:
            return 0
        return max(TUNED_ITERATIONS // self.num_iterations, 1)

    @property
    def tunes(self) -> bool:
        """Whether anything adapts to the data: the step sizes, or α and β."""
        return self.rho is None or self.alpha is None


def any_size_degree(avg_degree: float | None, alpha: Weight, beta: Weight) -> float | None:
    """Check the regularisation for graphs of any size. Give the degree, or None with α and β."""
    if avg_degree is not None:
        between("avg_degree", avg_degree, 1, math.inf)
    return checked_degree(sys.maxsize, avg_degree, alpha, beta)


def checked_degree(
    num_nodes: int, avg_degree: float | None, alpha: Weight, beta: Weight
) -> float | None:
    """Check the regularisation for a graph of this size, and give the degree or None."""
    return _regularisation(num_nodes, avg_degree, alpha, beta)[0]


def _regularisation(
    num_nodes: int, avg_degree: float | None, alpha: Weight, beta: Weight
) -> tuple[float | None, float | None, float | None]:
    if alpha is None and beta is None:
        if avg_degree is None:
            avg_degree = min(DEFAULT_DEGREE, num_nodes - 1)
        if not 1 <= number("avg_degree", avg_degree) <= num_nodes - 1:
            raise ValueError(
                f"expected avg_degree between 1 and num_nodes - 1 = {num_nodes - 1}, "
                f"got {avg_degree}"
            )
        return float(avg_degree), None, None
    if avg_degree is not None:
        raise ValueError(
            "expected either avg_degree or alpha and beta, "
            f"got avg_degree={avg_degree} with alpha={alpha} and beta={beta}"
        )
    if alpha is None or beta is None:
        raise ValueError(f"expected both alpha and beta or neither, got {alpha=} and {beta=}")
    return None, positive("alpha", alpha), positive("beta", beta)


def _check_forgetting(forgetting: float, debias: bool, standardize: bool) -> None:
    if forgetting == 0 and not debias:
        raise ValueError(
            "expected forgetting above 0 with debias=False, got 0: no sample would have any weight"
        )
    if forgetting == 1 and standardize:
        raise ValueError(
            "expected forgetting below 1 with standardize=True, got 1: one sample has no spread"
        )


def _steps(
    num_nodes: int, rho: float | None, tau1: float | None, tau2: float | None
) -> tuple[float | None, float | None, float | None]:
    if rho is None:
        if tau1 is not None or tau2 is not None:
            raise ValueError(
                f"expected rho with tau1 or tau2, got {tau1=} and {tau2=} without it; "
                "leave all three out for steps that tune themselves"
            )
        return None, None, None
    rho = positive("rho", rho)
    bound1 = 1 / (2 * rho * (num_nodes - 1))
    bound2 = 1 / rho
    tau1 = INSIDE_BOUND * bound1 if tau1 is None else positive("tau1", tau1)
    tau2 = INSIDE_BOUND * bound2 if tau2 is None else positive("tau2", tau2)
    if tau1 >= bound1:
        raise ValueError(
            f"expected tau1 < 1 / (2 rho (num_nodes - 1)) = {bound1:.6g} to converge, got {tau1}"
        )
    if tau2 > bound2:  # equality is H = 0, the case of the paper's regret bound
        raise ValueError(f"expected tau2 <= 1 / rho = {bound2:.6g} to converge, got {tau2}")
    return rho, tau1, tau2
