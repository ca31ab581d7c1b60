"""Reproduce the paper's nine panels, and measure the default steps against its best fixed ones."""

import argparse
import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from tqdm import tqdm

from benchmarks.paper import figures, tables, trial
from benchmarks.paper.cases import FILES, NAMES, read_graph


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    option = parser.add_argument
    option("--graphs", type=Path, help=f"the folder of {', '.join(f + '.mtx' for f in FILES)}")
    option("--seeds", type=int, nargs="+", default=[0, 1, 2, 3, 4], help="(default: 0 to 4)")
    option("--noise-variance", type=float, default=0.01, help="(default: 0.01)")
    option("--workers", type=int, default=2, help="processes (default: 2)")
    option("--out", type=Path, default="build/paper", help="(default: build/paper)")
    args = parser.parse_args()
    if not 0 <= args.noise_variance < math.inf or args.workers < 1:
        parser.error("expected --noise-variance from 0 and --workers from 1")
    if args.graphs is None:
        print(f"Without --graphs, leaving out {', '.join(FILES)}.")
    for name in FILES if args.graphs else []:
        try:
            read_graph(args.graphs / f"{name}.mtx")
        except (OSError, ValueError) as error:
            parser.error(f"cannot read {args.graphs / name}.mtx: {error}")
    args.out.mkdir(parents=True, exist_ok=True)

    names = [name for name in NAMES if args.graphs or name not in FILES]
    jobs = [(name, seed) for seed in args.seeds for name in names]
    run = partial(trial.run, folder=args.graphs, noise_variance=args.noise_variance)
    with ProcessPoolExecutor(args.workers, multiprocessing.get_context("spawn")) as pool:
        trials = list(tqdm(pool.map(run, *zip(*jobs, strict=True)), total=len(jobs), unit="run"))

    results = {name: trials[k :: len(names)] for k, name in enumerate(names)}
    parts = [tables.ranking, tables.tracking, tables.regret]
    text = "\n\n".join(f"{part.__doc__}\n\n{part(results)}" for part in parts)
    (args.out / "tables.md").write_text(text + "\n", "utf-8")
    figures.draw(results, args.out)
    print(f"{text}\n\nSaved tables.md, panels.png and costs.png in {args.out}")


if __name__ == "__main__":
    main()
