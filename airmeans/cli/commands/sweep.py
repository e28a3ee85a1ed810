"""`airmeans sweep`: simulate a grid of settings and seeds."""

import argparse
import importlib.util
from typing import TYPE_CHECKING

from airmeans.cli import options
from common.errors import AirmeansError, InputError, log, plain

if TYPE_CHECKING:
    from airmeans.sweep.grid import Grid
    from edge_server.store.run_folder import Destination


HELP = "simulate a grid of settings and seeds on Dask, or remake the paper's figures"
EXAMPLE = """airmeans sweep mall --grid channel.snr_db=0,10,20 --grid numerals.digits=1,2 --out snr
airmeans sweep paper --out figures"""

_MAX_WORKERS = 1024


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_experiment_arguments(parser)
    parser.add_argument(
        "--grid",
        action="append",
        default=[],
        metavar="KEY=V1,V2,...",
        help="try each of these values; repeat it for more keys",
    )
    parser.add_argument("--seeds", type=int, metavar="N", help="runs per point (default: 8)")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="processes (default: one per core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask scheduler's workers")
    options.add_folder_arguments(parser)


def run(args: argparse.Namespace) -> int:
    if importlib.util.find_spec("distributed") is None:
        raise AirmeansError(
            "A sweep needs Dask, which is not installed.",
            'Install the extra airmeans[sweep], or run: pip install "dask[distributed]"',
        )
    if args.workers is not None and not 1 <= args.workers <= _MAX_WORKERS:
        raise InputError(f"--workers cannot be {args.workers}.", f"Use 1 to {_MAX_WORKERS}.")
    if args.scheduler is not None and not args.scheduler.strip():
        raise InputError("--scheduler is empty.", "Give its address, or leave the flag out.")
    destination = options.destination_from(args, "sweep")
    grid = _grid_from(args, destination)

    from airmeans.sweep.folder import RESULTS
    from airmeans.sweep.runner import run_sweep

    try:
        failures = run_sweep(
            grid, destination, scheduler=args.scheduler, workers=args.workers, plugins=args.plugin
        )
    except KeyboardInterrupt:
        log.info("Finished runs are kept: --out %s --resume carries on.", destination.path)
        raise
    table, runs = destination.path / RESULTS, len(grid.run_ids())
    if failures:
        raise AirmeansError(
            f"{len(failures)} of {runs} runs failed; {table} says why, and holds the others.",
            "--resume tries them again.",
        )
    print(plain(f"{runs} runs are in {table}, with the plots beside it."))
    return 0


def _grid_from(args: argparse.Namespace, destination: "Destination") -> "Grid":
    import msgspec

    from airmeans.experiment.defaults import load_experiment
    from airmeans.sweep.folder import read_record
    from airmeans.sweep.grid import grid_from, seeds_from
    from airmeans.sweep.paper import paper_grid

    overrides = options.overrides_from(args)
    if args.resume and not (args.experiment or overrides or args.grid):
        grid = read_record(destination.path).grid
        if args.seeds is None:
            return grid
        seeds = seeds_from(grid.seeds[0], args.seeds, len(grid.points))
        return msgspec.structs.replace(grid, seeds=seeds)
    if args.experiment != "paper":
        return grid_from(load_experiment(args.experiment, overrides), args.grid, args.seeds)
    if args.grid:
        raise InputError("`sweep paper` has its own grid.", "Leave --grid out, or sweep mall.")
    return paper_grid(overrides, args.seeds)
