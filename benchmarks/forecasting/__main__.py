"""Compare graphs by how well one forecaster does on them, with choices made on validation data.

Each run is kept in --out as it ends, so the benchmark can be stopped and started again.
"""

import argparse
import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from tqdm import tqdm

from benchmarks.forecasting import report, search, tasks
from benchmarks.forecasting.sources import SOURCES


def main(argv: list[str] | None = None) -> None:
    names = [*tasks.SERIES, "simulation"]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.forecasting", description=__doc__)
    option = parser.add_argument
    option("--data", type=Path, help="the folder of the real series; see docs/data.md")
    option("--series", nargs="+", choices=names, help="(default: all, or the last without --data)")
    option("--graphs", nargs="+", choices=SOURCES, help="beside the kNN graphs (default: all)")
    option("--seeds", type=int, nargs="+", default=[0, 1, 2], help="(default: 0 1 2)")
    option("--part", choices=["test", "validation"], default="test", help="the one to report")
    option("--workers", type=int, default=2, help="processes (default: 2)")
    option("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    option("--out", type=Path, default="build/forecasting", help="(default: build/forecasting)")
    args = parser.parse_args(argv)
    series = args.series or (names if args.data else names[-1:])
    graphs = [*(args.graphs or SOURCES), *(graph for graph in SOURCES if "kNN" in graph)]
    tasks.check(parser, series, args.data or Path())
    args.out.mkdir(parents=True, exist_ok=True)

    jobs = [(name, graph) for name in series for graph in SOURCES if graph in graphs]
    runner = search.Search(
        args.data, args.out / "runs", args.seeds, args.part == "test", args.device
    )
    with ProcessPoolExecutor(args.workers, multiprocessing.get_context("spawn")) as pool:
        centred = dict(zip(series, pool.map(runner.centres, series), strict=True))
        futures = [pool.submit(runner.measure, *job, centred[job[0]]) for job in jobs]
        results = [future.result() for future in tqdm(futures, unit="entry")]
        entries = dict(zip(jobs, results, strict=True))
    (args.out / "runs.json").write_text(json.dumps(list(entries.items())), "utf-8")
    (args.out / "tables.md").write_text((text := report.tables(entries, args.part)) + "\n", "utf-8")
    if any(name in tasks.SERIES for name in series):
        report.draw(entries, args.part, args.out / "graphs.png")
    print(f"{text}\n\nSaved in {args.out}")


if __name__ == "__main__":
    main()
