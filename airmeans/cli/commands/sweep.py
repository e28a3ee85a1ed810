import argparse
import importlib.util

import msgspec

from airmeans.cli import options
from airmeans.experiment.defaults import load_experiment
from airmeans.sweep.folder import RESULTS, read_record
from airmeans.sweep.grid import Fidelity, Grid, grid_from, seeds_from
from airmeans.sweep.paper import paper_grid
from airmeans.sweep.runner import run_sweep
from common.errors import AirmeansError, InputError, log, plain
from edge_server.store.run_folder import Destination

_MAX_WORKERS = 1024


def run(args: argparse.Namespace) -> int:
    if args.workers is not None and not 1 <= args.workers <= _MAX_WORKERS:
        raise InputError(f"--workers cannot be {args.workers}.", f"Use 1 to {_MAX_WORKERS}.")
    if args.scheduler is not None and not args.scheduler.strip():
        raise InputError("--scheduler is empty.", "Give its address, or leave the flag out.")
    destination = options.destination_from(args, "sweep")
    grid = _grid_from(args, destination)
    simulates = grid.fidelity_at(0) == "simulate"
    if not simulates and (args.workers or args.scheduler):
        raise InputError(
            "The bench takes one run at a time.", "Leave --workers and --scheduler out."
        )
    if simulates and importlib.util.find_spec("distributed") is None:
        raise AirmeansError(
            "A sweep needs Dask, which is not installed.",
            'Install the extra airmeans[sweep], or run: pip install "dask[distributed]"',
        )

    try:
        failures = run_sweep(
            grid, destination, args.scheduler, args.workers, args.plugin, args.plugin_flags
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


def _grid_from(args: argparse.Namespace, destination: Destination) -> Grid:
    overrides = args.overrides
    fidelity: Fidelity = args.fidelity or "simulate"
    if args.resume and not (args.experiment or overrides or args.grid):
        grid = read_record(destination.path).grid
        seeds = grid.seeds
        if args.seeds is not None:
            seeds = seeds_from(seeds[0], args.seeds, len(grid.points))
        return msgspec.structs.replace(grid, seeds=seeds, fidelity=args.fidelity or grid.fidelity)
    if args.experiment != "paper":
        settings = load_experiment(args.experiment, overrides)
        return grid_from(settings, args.grid, args.seeds, fidelity)
    if args.grid:
        raise InputError("`sweep paper` has its own grid.", "Leave --grid out, or sweep mall.")
    return paper_grid(overrides, args.seeds, fidelity)
