"""Compare graphs by how well one forecaster does on them, with choices made on validation data."""

import argparse
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from benchmarks.forecasting import tasks
from benchmarks.forecasting.sources import SOURCES
from benchmarks.forecasting.training import Result, train

Entry = tuple[dict[str, Any], list[Result]]  # the options chosen, and each seed's result


def choose(
    options: dict[str, list[Any]], run: Callable[..., Result]
) -> tuple[dict[str, Any], Result]:
    """From the first values, try each option's others in turn, and keep what validates better."""
    chosen = {name: values[0] for name, values in options.items()}
    best = run(**chosen)
    for name, values in options.items():
        for value in values[1:]:
            result = run(**chosen | {name: value})
            if result.validation < best.validation:
                chosen[name], best = value, result
    return chosen, best


def measure(series: str, graph: str, folder: Path, seeds: list[int], device: str) -> Entry:
    """Choose on the first seed, and run the others with that choice."""
    torch.set_num_threads(1)
    make, options = SOURCES[graph]

    def run(seed: int, /, **chosen: Any) -> Result:
        task = tasks.load(series, folder, seed).to(device)
        with torch.device(device):
            return train(task, partial(make, **chosen), seed)

    chosen, first = choose(options, partial(run, seeds[0]))
    return chosen, [first, *(run(seed, **chosen) for seed in seeds[1:])]


def tables(entries: dict[tuple[str, str], Entry]) -> str:
    """Test RMSE as mean ± standard deviation over the seeds, then what lies behind each figure."""
    series, graphs = (list(dict.fromkeys(names)) for names in zip(*entries, strict=True))
    errors = {key: np.array([r.test for r in results]) for key, (_, results) in entries.items()}

    def cell(name: str, graph: str) -> str:
        own, best = errors[name, graph], min(errors[name, other].mean() for other in graphs)
        mark = "**" if own.mean() == best else ""
        return f"{mark}{own.mean():#.4g}{mark} ± {own.std(ddof=int(len(own) > 1)):#.2g}"

    summary = [["graph", *series], ["---"] * (1 + len(series))]
    summary += [[graph, *(cell(name, graph) for name in series)] for graph in graphs]
    details = [["series", "graph", "validation", "test", "degree", "choices"], ["---"] * 6]
    for key, (chosen, results) in entries.items():
        validation, test, degree = np.mean(results, 0)
        choices = ", ".join(f"{name}={value}" for name, value in chosen.items())
        details.append([*key, f"{validation:#.4g}", f"{test:#.4g}", f"{degree:.1f}", choices])
    return "\n\n".join("\n".join(f"| {' | '.join(r)} |" for r in t) for t in (summary, details))


def main(argv: list[str] | None = None) -> None:
    names = [*tasks.FILES, "simulation"]
    parser = argparse.ArgumentParser(description=__doc__)
    option = parser.add_argument
    option("--data", type=Path, help="the folder of the real series; see docs/benchmarks.md")
    option("--series", nargs="+", choices=names, help="(default: all, or the last without --data)")
    option("--seeds", type=int, nargs="+", default=[0, 1, 2], help="(default: 0 1 2)")
    option("--workers", type=int, default=2, help="processes (default: 2)")
    option("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    args = parser.parse_args(argv)
    series = args.series or (names if args.data else names[-1:])
    for name in series:
        try:
            tasks.load(name, args.data or Path(), 0)
        except (OSError, ValueError) as error:
            parser.error(f"cannot read {name} from --data: {error}")

    jobs = [(name, graph) for name in series for graph in SOURCES]
    run = partial(measure, folder=args.data, seeds=args.seeds, device=args.device)
    with ProcessPoolExecutor(args.workers, multiprocessing.get_context("spawn")) as pool:
        entries = list(tqdm(pool.map(run, *zip(*jobs, strict=True)), total=len(jobs), unit="entry"))
    print(tables(dict(zip(jobs, entries, strict=True))))


if __name__ == "__main__":
    main()
