"""A sweep from its grid to its table and plots."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Sequence

import msgspec
from rich import progress
from rich.console import Console

from airmeans.sweep.cluster import connect
from airmeans.sweep.dispatch import run_all
from airmeans.sweep.folder import SweepFolder, claim
from airmeans.sweep.grid import Grid, RunId, point_text
from airmeans.sweep.orders import Orders
from airmeans.sweep.table import medians_text, write_results
from airmeans.sweep.task import Result
from common.errors import log
from edge_server.store.run_folder import Destination

_FAILURES_SHOWN = 10


def run_sweep(
    grid: Grid,
    destination: Destination,
    *,
    scheduler: str | None,
    workers: int | None,
    plugins: Sequence[str] = (),
) -> dict[RunId, str]:
    """Returns why each run that failed did so. Without a `scheduler`, starts `workers` here."""
    failures: dict[RunId, str] = {}
    with _each_message_once():
        orders = Orders(grid)
        with claim(destination, grid, orders.digests) as folder:
            runs = [run for run in grid.run_ids() if folder.result(run) is None]
            total = len(grid.run_ids())
            log.info("%s: %d of %d runs to do.", folder.path, len(runs), total)
            try:
                if runs:
                    with (
                        connect(scheduler, workers, len(runs), plugins) as client,
                        _progress(total - len(runs), total) as advance,
                    ):

                        def on_end(run: RunId, outcome: bytes | str) -> None:
                            _keep(folder, run, outcome, failures)
                            advance()

                        run_all(client, orders, runs, on_end)
            finally:
                write_results(folder, failures)
            if len(failures) < total:
                print(medians_text(folder), flush=True)
                log.info("Drawing the plots.")
                _draw(folder)
    return failures


def _keep(
    folder: SweepFolder, run: RunId, outcome: bytes | str, failures: dict[RunId, str]
) -> None:
    if isinstance(outcome, bytes):
        folder.save(run, outcome)
        for message in msgspec.json.decode(outcome, type=Result).warnings:
            log.warning("%s", message)
        return
    failures[run] = outcome
    if len(failures) <= _FAILURES_SHOWN:
        name = point_text(folder.grid.points[run[0]] | {"seed": run[1]})
        log.warning("The run with %s failed. %s", name, outcome)


def _draw(folder: SweepFolder) -> None:
    if folder.grid.kind == "paper":
        from airmeans.sweep.paper_figures import draw_paper

        draw_paper(folder)
    else:
        from airmeans.sweep.plots import draw_grid

        draw_grid(folder)


@contextlib.contextmanager
def _each_message_once() -> Iterator[None]:
    """What holds for one run mostly holds for hundreds."""
    seen: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        new = record.getMessage() not in seen
        seen.add(record.getMessage())
        return new

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)


@contextlib.contextmanager
def _progress(done: int, total: int) -> Iterator[Callable[[], None]]:
    """A bar on a terminal; elsewhere a line for each tenth."""
    console = Console(stderr=True)
    if console.is_terminal:
        columns = (
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeRemainingColumn(),
        )
        with progress.Progress(*columns, console=console, refresh_per_second=2) as bar:
            task = bar.add_task("", total=total, completed=done)
            yield lambda: bar.advance(task)
        return

    def advance() -> None:
        nonlocal done
        done += 1
        if 10 * done // total > 10 * (done - 1) // total:
            log.info("%d of %d runs done.", done, total)

    yield advance
