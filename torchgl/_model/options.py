"""The layers' options: their defaults, and their checks alone and against each other."""

import math
import sys
from dataclasses import dataclass
from typing import Any

from torchgl._model.arguments import between, integer, number, positive

DEFAULT_DEGREE = 8
MAX_PAIRS = 10**9
TUNED_ITERATIONS = 12
INSIDE_BOUND = 0.99  # a default τ, as a share of its convergence bound


@dataclass(frozen=True, kw_only=True)
class Options:
    """What every layer has. The constructors' docstrings give the meanings."""

    method: str  # the name of the public class
    num_nodes: int
    forgetting: float
    robust: bool
    num_streams: int | None
    pool_ranks: bool
    sparse: bool | str
    check_input: bool
    max_pairs: float
    renews: bool  # whether the layer finds its own candidates
    as_json: str = ""  # all of these, for an operator: a trace could make a number symbolic


@dataclass(frozen=True, kw_only=True)
class SmoothOptions(Options):
    """Those of `OPADMM` and the baselines. None stands for a value that tunes itself."""

    avg_degree: float | None
    alpha: float | None
    beta: float | None
    debias: bool
    standardize: bool
    rho: float | None
    tau1: float | None
    tau2: float | None
    iterations: int
    scan_period: int = 8  # the most steps between two scans of a row, for a working set

    @property
    def room(self) -> int:
        """The edges that fit a tensor of fixed size: half as many again as are expected."""
        return math.ceil(0.75 * max(self.avg_degree or 2 * DEFAULT_DEGREE, 4) * self.num_nodes)

    @property
    def tunes(self) -> bool:
        """Whether anything adapts to the data: the step sizes, or α and β."""
        return self.method == "OPADMM" and (self.rho is None or self.alpha is None)


@dataclass(frozen=True, kw_only=True)
class PredictiveOptions(Options):
    """Those of `PredictiveGraph`."""

    horizon: int
    max_degree: int
    signed: bool


def smooth(
    num_nodes: int,
    *,
    method: str = "OPADMM",
    avg_degree: float | None = None,
    alpha: Any = None,
    beta: Any = None,
    forgetting: float = 0,
    debias: bool = True,
    standardize: bool = False,
    rho: float | None = None,
    tau1: float | None = None,
    tau2: float | None = None,
    iterations: int | None = None,
    **others: Any,
) -> SmoothOptions:
    """Check the arguments of `OPADMM`, and fill in the defaults."""
    num_nodes = integer("num_nodes", num_nodes, least=2)
    if iterations is None:
        iterations = TUNED_ITERATIONS if method == "OPADMM" and rho is None else 1
    avg_degree, alpha, beta = _regularisation(num_nodes, avg_degree, alpha, beta)
    rho, tau1, tau2 = _steps(num_nodes, rho, tau1, tau2)
    options = SmoothOptions(
        method=method,
        num_nodes=num_nodes,
        avg_degree=avg_degree,
        alpha=alpha,
        beta=beta,
        forgetting=_forgetting(forgetting, debias, standardize),
        debias=bool(debias),
        standardize=bool(standardize),
        rho=rho,
        tau1=tau1,
        tau2=tau2,
        iterations=integer("iterations", iterations, least=1),
        **_common(**others),
    )
    if options.renews and (options.num_streams or not debias):
        raise ValueError(
            'expected candidates="auto" with neither num_streams nor debias=False: streams share '
            "their pairs, and a new pair needs its own count of samples"
        )
    return options


def predictive(
    num_nodes: int, horizon: int, max_degree: int, signed: bool, forgetting: float, **others: Any
) -> PredictiveOptions:
    """Check the arguments of `PredictiveGraph`."""
    if isinstance(others.get("candidates"), str):
        raise ValueError(
            f"expected candidates to be an edge_index, got {others['candidates']!r}: only OPADMM "
            "finds its own, and the edges of its graph can serve here"
        )
    if between("forgetting", forgetting, 0, 1) == 1:
        raise ValueError("expected forgetting below 1, got 1: one sample has no spread")
    return PredictiveOptions(
        method="PredictiveGraph",
        num_nodes=integer("num_nodes", num_nodes, least=2),
        horizon=integer("horizon", horizon, least=0),
        max_degree=integer("max_degree", max_degree, least=1),
        signed=bool(signed),
        forgetting=float(forgetting),
        **_common(**others),
    )


def any_size_degree(avg_degree: float | None, alpha: Any, beta: Any) -> float | None:
    """Check the regularisation for graphs of any size. Give the degree, or None with α and β."""
    if avg_degree is not None:
        between("avg_degree", avg_degree, 1, math.inf)
    return _regularisation(sys.maxsize, avg_degree, alpha, beta)[0]


def check_size(
    pairs: int, num_nodes: int, max_pairs: float, bytes_a_pair: int, in_tensors: int = 0
) -> None:
    """Refuse this many pairs if they are too many, before anything is allocated."""
    if not pairs <= number("max_pairs", max_pairs):
        raise ValueError(
            f"expected at most max_pairs={max_pairs:,.0f} pairs, got {pairs:,} from {num_nodes:,} "
            f"nodes, which would need {round(pairs * bytes_a_pair / 1e9, 1):,g} GB of memory"
            + f", or {round(pairs * in_tensors / 1e9, 1):,g} GB on a GPU" * bool(in_tensors)
            + "; allow fewer pairs with candidates=, or raise max_pairs"
        )


def is_auto(candidates: Any) -> bool:
    """Whether the candidates are to be found, and not given."""
    if isinstance(candidates, str) and candidates != "auto":
        raise ValueError(f'expected candidates to be an edge_index or "auto", got {candidates!r}')
    return isinstance(candidates, str)


def _common(
    robust: bool = False,
    candidates: Any = None,
    num_streams: int | None = None,
    pool_ranks: bool = False,
    sparse: bool | str = True,
    check_input: bool = True,
    max_pairs: float = MAX_PAIRS,
) -> dict[str, Any]:
    if isinstance(sparse, str) and sparse != "padded":
        raise ValueError(f'expected sparse to be True, False or "padded", got {sparse!r}')
    return {
        "robust": bool(robust),
        "renews": is_auto(candidates),
        "num_streams": None if num_streams is None else integer("num_streams", num_streams, 1),
        "pool_ranks": bool(pool_ranks),
        "sparse": "padded" if sparse == "padded" else bool(sparse),
        "check_input": bool(check_input),
        "max_pairs": number("max_pairs", max_pairs),
    }


def _regularisation(
    num_nodes: int, avg_degree: float | None, alpha: Any, beta: Any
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
) -> tuple[float | None, float | None, float | None]:
    if rho is None:
        if tau1 is not None or tau2 is not None:
            raise ValueError(
                f"expected rho with tau1 or tau2, got {tau1=} and {tau2=} without it; "
                "leave all three out for steps that tune themselves"
            )
        return None, None, None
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
