"""Reach a Dask cluster: one started here, or the user's."""

import contextlib
import logging
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from multiprocessing import resource_tracker
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from common.errors import InputError, PeerError
from common.wording import quoted

_LOOPBACK = "127.0.0.1"
_CONNECT_TIMEOUT_S = 10
_LOCAL_CONFIG = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # Dask's watch on itself would take several percent of each core.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    # Dask has malloc hand every large array back at once, so a sixth of the time is page faults.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}


@contextlib.contextmanager
def connect(
    scheduler: str | None, workers: int | None, runs: int, plugins: Sequence[str]
) -> Iterator[Any]:
    """A client of `scheduler`, or else of a new local cluster that ends with the block."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(_dask_silenced())
        if scheduler is None:
            stack.enter_context(dask.config.set(_LOCAL_CONFIG))
            with _children_deaf_to_ctrl_c():
                cluster = stack.enter_context(
                    _local_cluster(min(workers or CPU_COUNT, runs), plugins)
                )
            scheduler = cluster.scheduler_address
        try:
            client = Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"--scheduler cannot be {quoted(scheduler)}: {error}.",
                "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786.",
            ) from None
        except OSError:
            raise PeerError(
                f"No Dask scheduler answers at {quoted(scheduler)}.",
                "Check the address, or leave --scheduler out to run on this machine.",
            ) from None
        stack.callback(client.close)
        yield client


def _local_cluster(workers: int, plugins: Sequence[str]) -> Any:
    load = f"from common.plugins.loading import load_plugins\nload_plugins({list(plugins)!r})\n"
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        preload=[load] if plugins else [],  # as each worker starts: no order names any code
        host=_LOOPBACK,
        dashboard_address=None,
        # The scheduler opens an HTTP port even without a dashboard; this one serves nothing.
        scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
        memory_limit=0,  # a worker paused near its limit would never finish
        silence_logs=logging.CRITICAL + 1,
    )


@contextlib.contextmanager
def _dask_silenced() -> Iterator[None]:
    """Dask logs tracebacks for trouble that it mends itself, or that is reported here."""
    names = ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio")
    loggers = [logging.getLogger(name) for name in names]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextlib.contextmanager
def _children_deaf_to_ctrl_c() -> Iterator[None]:
    """A terminal interrupts the workers too, but they must first hand over what has finished."""
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # starting it unblocks the signal
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
