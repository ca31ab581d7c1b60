"""Classify the rows of a table with a GCN, from a few labels a class.

It compares no graph, kNN's edges alone, and the same edges with learned weights. With no file, it
takes scikit-learn's handwritten digits.
"""

import argparse
from pathlib import Path

import pandas as pd
import torch
from sklearn.datasets import load_digits
from torch import Tensor
from torch.nn.functional import cross_entropy
from torch_geometric.nn import GCN

from torchgl import weighted_knn_graph


def draw_labelled(y: Tensor, per_class: int) -> Tensor:
    """A mask of the rows whose label is known. A small class keeps half its rows to test on."""
    known = torch.zeros_like(y, dtype=torch.bool)
    for label in range(int(y.max()) + 1):
        rows = (y == label).nonzero()[:, 0]
        count = min(per_class, (len(rows) + 1) // 2)
        known[rows[torch.randperm(len(rows))[:count]]] = True
    return known


def accuracy(x: Tensor, y: Tensor, known: Tensor, graph: tuple[Tensor, Tensor | None]) -> float:
    """Train on the known rows, and score the others."""
    model = GCN(x.shape[1], 32, 2, int(y.max()) + 1, dropout=0.5, cached=True)
    optimizer = torch.optim.Adam(model.parameters(), 0.01, weight_decay=5e-4)
    for _ in range(100):
        optimizer.zero_grad()
        torch.autograd.backward(cross_entropy(model(x, *graph)[known], y[known]))
        optimizer.step()
    predicted = model.eval()(x, *graph).argmax(1)
    return float((predicted == y)[~known].float().mean())


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a CSV file, with the class in its last column")
    parser.add_argument("--labels", type=int, default=5, help="known rows a class (default: 5)")
    parser.add_argument("-k", type=int, default=7, help="neighbours a row (default: 7)")
    args = parser.parse_args(argv)

    table = pd.read_csv(args.data) if args.data else load_digits(as_frame=True).frame
    table = table.dropna(subset=table.columns[-1])
    features = table.iloc[:, :-1].select_dtypes("number")
    x = torch.tensor(((features - features.mean()) / features.std().replace(0, 1)).to_numpy("f4"))
    y = torch.tensor(pd.factorize(table.iloc[:, -1])[0])

    edge_index, edge_weight = weighted_knn_graph(x, args.k)  # NaN is a missing value
    graphs = {
        "no graph": (edge_index[:, :0], None),
        "kNN": (edge_index, None),
        "weighted kNN": (edge_index, edge_weight),
    }
    for name, graph in graphs.items():
        torch.manual_seed(0)
        known = draw_labelled(y, args.labels)
        print(f"{name:<13}{accuracy(x.nan_to_num(), y, known, graph):.1%}")


if __name__ == "__main__":
    main()
