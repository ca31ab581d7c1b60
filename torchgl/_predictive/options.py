"""The options of `PredictiveGraph`, and their checks."""

from dataclasses import dataclass, replace
from typing import Self

from torchgl._core.checks.arguments import integer
from torchgl._core.options import Options


@dataclass(frozen=True, kw_only=True)
class PredictiveOptions(Options):
    horizon: int
    max_degree: int
    signed: bool

    def validated(self) -> Self:
        base = super().validated()
        if base.renews:
            raise ValueError(
                "expected candidates to be an edge_index, got 'auto': only OPADMM finds its own, "
                "and the edges of its graph can serve here"
            )
        if base.forgetting == 1:
            raise ValueError("expected forgetting below 1, got 1: one sample has no spread")
        return replace(
            base,
            horizon=integer("horizon", base.horizon, least=0),
            max_degree=integer("max_degree", base.max_degree, least=1),
            signed=bool(base.signed),
        )
