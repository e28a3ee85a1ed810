"""A sweep from its grid to its table and plots."""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator, Sequence

import msgspec
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from airmeans.lab.runs import run_job
from airmeans.sweep.folder import SweepFolder, claim
from airmeans.sweep.grid import Grid, RunId, point_text
from airmeans.sweep.paper import draw_paper
from airmeans.sweep.plots import draw_grid
from airmeans.sweep.table import medians_text, write_results
from airmeans.sweep.task import Orders, Result, result_of
from common.errors import AirmeansError, log
from common.signals import Stopped, stop_on_signals
from edge_server.run.engine import Control
from edge_server.store.run_folder import Destination

_FAILURES_SHOWN = 10


def run_sweep(
    grid: Grid,
    destination: Destination,
    scheduler: str | None,
    workers: int | None,
    plugins: Sequence[str],
    plugin_flags: Sequence[str],
) -> dict[RunId, str]:
    """Returns why each run that failed did so. Without a `scheduler`, starts `workers` here."""
    failures: dict[RunId, str] = {}
    with _each_message_once(), contextlib.ExitStack() as stack:
        orders, total = Orders(grid), len(grid.run_ids())
        folder = stack.enter_context(claim(destination, grid, orders.digests))
        runs = [run for run in grid.run_ids() if folder.result(run) is None]
        log.info("%s: %d of %d runs to do.", folder.path, len(runs), total)

        def on_end(run: RunId, outcome: bytes | str) -> None:
            if isinstance(outcome, bytes):
                folder.save(run, outcome)
                for message in msgspec.json.decode(outcome, type=Result).warnings:
                    log.warning("%s", message)
            else:
                failures[run] = outcome
                if len(failures) <= _FAILURES_SHOWN:
                    name = point_text(grid.points[run[0]] | {"seed": run[1]})
                    log.warning("The run with %s failed. %s", name, outcome)
            advance()

        try:
            with _progress(total - len(runs), total) as advance:
                if simulated := [run for run in runs if grid.fidelity_at(run[0]) == "simulate"]:
                    from airmeans.sweep import cluster  # Dask is an extra

                    with cluster.connect(scheduler, workers, len(simulated), plugins) as client:
                        cluster.run_all(client, orders, simulated, on_end)
                for run in (run for run in runs if grid.fidelity_at(run[0]) == "testbed"):
                    on_end(run, _on_the_bench(orders, folder, run, plugin_flags))
        finally:
            write_results(folder, failures)
        if len(failures) < total:
            print(medians_text(folder), flush=True)
            log.info("Drawing the plots.")
            draw = draw_paper if grid.kind == "paper" else draw_grid
            draw(folder)
    return failures


def _on_the_bench(
    orders: Orders, folder: SweepFolder, run: RunId, plugin_flags: Sequence[str]
) -> bytes | str:
    """Each has a run folder, so that a resume carries on in the middle of one."""
    settings, own = orders.order(run).settings, Destination(folder.run_folder(run), True, True)
    start = functools.partial(run_job, settings, "testbed", folder=own, plugin_flags=plugin_flags)
    outcome: bytes | str = "It was stopped."
    with stop_on_signals() as stop, contextlib.suppress(Stopped):
        try:
            outcome = result_of(lambda: start(control=Control(stop)))
        except AirmeansError as error:
            outcome = str(error).replace("\n", " ")
    if stop.exit_status:
        raise KeyboardInterrupt
    return outcome


@contextlib.contextmanager
def _each_message_once() -> Iterator[None]:
    """What holds for one run mostly holds for hundreds."""
    seen: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        new = record.getMessage() not in seen
        seen.add(record.getMessage())
        return new

    with contextlib.ExitStack() as stack:
        for terminal in log.handlers[-1:]:  # a run's own log keeps them all
            terminal.addFilter(is_new)
            stack.callback(terminal.removeFilter, is_new)
        yield


@contextlib.contextmanager
def _progress(done: int, total: int) -> Iterator[Callable[[], None]]:
    """A bar on a terminal; elsewhere a line for each tenth."""
    console = Console(stderr=True)
    if console.is_terminal:
        columns = BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
        with Progress(*columns, console=console, refresh_per_second=2) as bar:
            task = bar.add_task("", total=total, completed=done)
            yield lambda: bar.advance(task)
        return

    def advance() -> None:
        nonlocal done
        done += 1
        if 10 * done // total > 10 * (done - 1) // total:
            log.info("%d of %d runs done.", done, total)

    yield advance
