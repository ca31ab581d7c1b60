"""Which link, if any, stands behind an edge."""

from typing import Any, NamedTuple

import pandas as pd


class EdgeLink(NamedTuple):
    lag: int
    p_value: float
    reverse: bool  # whether the link runs from the edge's second node to its first


def by_pair(links: pd.DataFrame, leads: bool) -> dict[tuple[Any, Any], EdgeLink]:
    """The surest link for each pair, from the table of `find_links`.

    An edge that says who `leads` needs a link with a lag in its own direction. For other edges, any
    link between the two nodes will do.
    """
    found: dict[tuple[Any, Any], EdgeLink] = {}
    columns = links.sort_values("p_value", kind="stable")[["source", "target", "lag", "p_value"]]
    for source, target, lag, p_value in columns.itertuples(index=False):
        if lag != 0 or not leads:
            found.setdefault((source, target), EdgeLink(lag, p_value, reverse=False))
        if not leads:
            found.setdefault((target, source), EdgeLink(lag, p_value, reverse=lag > 0))
    return found
