"""Which graphs recover the links between the Danube's gauges, and the way that the water flows."""

import argparse
from pathlib import Path

import networkx
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks.forecasting import sources, tasks
from torchgl import OPADMM, PredictiveGraph, plot


def graphs(xs: Tensor, degree: int) -> dict[str, Tensor]:
    """Adjacency matrices as [source, target], from the whole series."""
    n, found = xs.shape[1], {}
    correlation = xs.T.corrcoef().fill_diagonal_(-1)
    top = correlation.topk(degree, 0)
    found["correlation kNN"] = torch.zeros_like(correlation).scatter(0, top.indices, top.values)
    layers: dict[str, OPADMM | PredictiveGraph] = {
        f"`OPADMM`, `detrend={span}`": OPADMM(
            n, avg_degree=degree, standardize=True, forgetting=0, detrend=span
        )
        for span in (0, 12)
    }
    for horizon in (0, 1):
        layers[f"`PredictiveGraph`, `horizon={horizon}`"] = PredictiveGraph(
            n, max_degree=degree, horizon=horizon, forgetting=0
        )
    for name, layer in layers.items():
        layer.update(xs)
        found[name] = sources.dense(layer.graph(), n).T
    return found


def strongest(graph: Tensor, count: int) -> Tensor:
    """The heaviest pairs, by the sum of their two directions, each in its heavier direction."""
    both = (graph + graph.T).triu(1)
    kept = both >= both.flatten().topk(count).values[-1]
    return torch.where((kept | kept.T) & (graph >= graph.T), graph, 0)


def scores(graph: Tensor, links: Tensor) -> tuple[int, int, int]:
    """Links among as many strongest pairs; links with a heavier direction; those downstream."""
    top, down, up = strongest(graph, links.shape[1]), graph[tuple(links)], graph.T[tuple(links)]
    oriented = ~torch.isclose(down, up)
    return (
        int(((top + top.T)[tuple(links)] > 0).sum()),
        int(oriented.sum()),
        int((oriented & (down > up)).sum()),
    )


def draw(found: dict[str, Tensor], links: Tensor, path: Path) -> None:
    """The gauges have no coordinates here, so the river's own tree places them."""
    river = networkx.Graph(links.T.tolist())
    layout = networkx.kamada_kawai_layout(river)
    places = [layout[node] for node in range(len(river))]
    truth = torch.zeros(len(river), len(river)).index_put(tuple(links), torch.ones(()))
    panels = {"the river, downstream": truth} | {
        name.replace("`", ""): strongest(graph, links.shape[1]) for name, graph in found.items()
    }
    figure = Figure(figsize=(13, 8), layout="constrained")
    for ax, (name, graph) in zip(figure.subplots(2, 3).flat, panels.items(), strict=True):
        directed = "downstream" in name or "horizon=1" in name
        graph = graph if directed else graph.maximum(graph.T)
        plot.graph(
            graph.nonzero().T, (graph[graph > 0] > 0).float(), positions=places, ax=ax
        ).set_title(name)
        ax.legend([], [], frameon=False)
        ax.collections[1].set_color("k")
        ax.collections[1].set_sizes([14])
    figure.savefig(path, dpi=80)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder; see docs/data.md")
    parser.add_argument("--picture", type=Path, default="river.png", help="(default: river.png)")
    args = parser.parse_args(argv)
    try:
        edges = pd.read_csv(args.data / "danube_edges.csv").to_numpy()
        xs = tasks.read("Danube", args.data).float()
    except OSError as error:
        parser.error(f"cannot read the Danube from --data: {error}")
    links, found = torch.tensor(edges).T, {degree: graphs(xs, degree) for degree in (2, 8)}
    print(f"| graph | degree | found, of {links.shape[1]} | given a direction | downstream |")
    print("| --- " * 5 + "|")
    for name in found[2]:
        for degree, at_degree in found.items():
            print(f"| {name} | {degree} | {' | '.join(map(str, scores(at_degree[name], links)))} |")
    draw(found[2], links, args.picture)


if __name__ == "__main__":
    main()
