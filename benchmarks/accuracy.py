"""How closely the default layer holds its degree and tracks the minimiser, on real series."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from torchgl import OPADMM, solve


def second_half(xs: torch.Tensor, degree: int) -> str:
    """The mean degree and the mean relative error of w, over every step of the second half."""
    layer, results = OPADMM(xs.shape[1], avg_degree=degree, standardize=True).to(xs.device), []
    layer.update(xs[: len(xs) // 2])
    for x in xs[len(xs) // 2 :]:
        reached = len(layer(x)[1]) / layer.num_nodes
        exact = solve(layer.z, alpha=layer.alpha, beta=layer.beta)
        results.append([reached, float(layer.w.dist(exact) / exact.norm())])
    mean_degree, error = np.mean(results, 0)
    return f"{mean_degree:.2f}, {100 * error:.2g}%"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="*", help="CSV files with one column a node")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    args = parser.parse_args()
    series = {p.stem: pd.read_csv(p).select_dtypes("number").to_numpy() for p in args.files}
    series["white noise"] = np.random.default_rng(0).normal(size=(2000, 100))
    print("| series | 3 | 8 | 15 |\n| --- | --- | --- | --- |")
    for name, values in series.items():
        xs = torch.tensor(values, device=args.device)
        print(f"| {name} | {' | '.join(second_half(xs, degree) for degree in (3, 8, 15))} |")


if __name__ == "__main__":
    main()
