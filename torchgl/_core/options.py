"""The options that every layer has, and their checks."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

from torchgl._core.checks.arguments import between, integer, number

DEFAULT_DEGREE = 8
MAX_PAIRS = 10**9
MAX_SPAN = 10**7  # of `detrend` and `period`, which a checkpoint holds in 24 bits each


@dataclass(frozen=True, kw_only=True)
class Options:
    """The constructors' docstrings give the meanings. A method adds its own in a subclass.

    The defaults are those of a saved model that predates the option.
    """

    num_nodes: int
    forgetting: float = 0
    robust: bool = False
    detrend: int = 0
    period: int | None = None
    num_streams: int | None = None
    pool_ranks: bool = False
    sparse: bool | str = True
    check_input: bool = True
    max_pairs: float = MAX_PAIRS

    # The layer fills these in.
    method: str = ""  # the name of its `Method`
    renews: bool = False  # whether it finds its own candidates
    as_json: str = ""  # all the others, for an operator: a trace could make a number symbolic

    def validated(self) -> Self:
        """A copy in plain Python values, with open defaults filled in; or else an error."""
        if isinstance(self.sparse, str) and self.sparse != "padded":
            raise ValueError(f'expected sparse to be True, False or "padded", got {self.sparse!r}')
        streams = self.num_streams
        return replace(
            self,
            num_nodes=integer("num_nodes", self.num_nodes, least=2),
            forgetting=between("forgetting", self.forgetting, 0, 1),
            robust=bool(self.robust),
            detrend=integer("detrend", self.detrend, least=0, most=MAX_SPAN),
            period=checked_period(self.period),
            num_streams=None if streams is None else integer("num_streams", streams, least=1),
            pool_ranks=bool(self.pool_ranks),
            sparse="padded" if self.sparse == "padded" else bool(self.sparse),
            check_input=bool(self.check_input),
            max_pairs=number("max_pairs", self.max_pairs),
        )

    @classmethod
    def argument_names(cls) -> list[str]:
        """The names of the options that a constructor takes."""
        filled_in = ("method", "renews", "as_json")
        return [field.name for field in fields(cls) if field.name not in filled_in]

    def arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.argument_names()}


def checked_period(period: int | None) -> int | None:
    """The length of a cycle, or None. 0 means none too, as it does for `detrend`."""
    if period is None or integer("period", period, least=0) == 0:
        return None
    return integer("period", period, least=2, most=MAX_SPAN)


def check_size(
    pairs: int, num_nodes: int, max_pairs: float, bytes_a_pair: int, in_tensors: int = 0
) -> None:
    """Refuse this many pairs if they are too many, before anything is allocated."""
    if pairs <= number("max_pairs", max_pairs):
        return
    memory = f"{round(pairs * bytes_a_pair / 1e9, 1):,g} GB of memory"
    if in_tensors:
        memory += f", or {round(pairs * in_tensors / 1e9, 1):,g} GB on a GPU"
    raise ValueError(
        f"expected at most max_pairs={max_pairs:,.0f} pairs, got {pairs:,} from {num_nodes:,} "
        f"nodes, which would need {memory}; allow fewer pairs with candidates=, or raise max_pairs"
    )


def is_auto(candidates: object) -> bool:
    """Whether the candidates are to be found, and not given."""
    if isinstance(candidates, str) and candidates != "auto":
        raise ValueError(f'expected candidates to be an edge_index or "auto", got {candidates!r}')
    return isinstance(candidates, str)
