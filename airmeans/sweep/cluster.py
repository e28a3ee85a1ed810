"""Run orders on a Dask cluster, a few at a time: on one started here, or on the user's."""

import contextlib
import itertools
import logging
import queue
import signal
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from multiprocessing import resource_tracker
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker, LocalCluster

from airmeans import __version__
from airmeans.sweep.grid import RunId
from airmeans.sweep.task import Orders, run_order
from common.errors import AirmeansError, InputError, PeerError, log
from common.wording import quoted

_LOOPBACK = "127.0.0.1"
_CONNECT_TIMEOUT_S = 10
_COUNT_WORKERS_EVERY_S = 2.0
_ORDERS_PER_THREAD = 3  # enough that no worker waits for its next one
_SAME_RELEASE = (
    "Install the same airmeans and plug-ins beside the scheduler and every worker, then --resume."
)
_LOGGERS = ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio")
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

# The result as JSON, or why there is none.
OnEnd = Callable[[RunId, bytes | str], None]


@contextlib.contextmanager
def connect(
    scheduler: str | None, workers: int | None, runs: int, plugins: Sequence[str]
) -> Iterator[Any]:
    """A client of `scheduler`, or else of a new local cluster that ends with the block."""
    with contextlib.ExitStack() as stack:
        # Dask logs tracebacks for trouble that it mends itself, or that is reported here.
        for logger in map(logging.getLogger, _LOGGERS):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "Sending large graph")
        if scheduler is None:
            stack.enter_context(dask.config.set(_LOCAL_CONFIG))
            with _children_deaf_to_ctrl_c():
                cluster = _local_cluster(min(workers or CPU_COUNT, runs), plugins)
                scheduler = stack.enter_context(cluster).scheduler_address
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


def run_all(client: Any, orders: Orders, runs: list[RunId], on_end: OnEnd) -> None:
    """Calls `on_end` once for each run. Dask itself reruns what a lost worker held."""
    sweep = uuid.uuid4().hex  # others may share the scheduler
    waiting, ended = iter(runs), queue.SimpleQueue[Any]()
    running: dict[Any, RunId] = {}
    # As a task and not scattered, a dataset stays with the scheduler and outlives any worker.
    datasets = {
        key: client.submit(bytes, packed, key=f"airmeans-data-{sweep}-{key}")
        for key, packed in orders.datasets.items()
    }
    threads, counted_s = _worker_of_each_thread(client, warn_if_none=True), time.monotonic()
    try:
        while True:
            if time.monotonic() - counted_s >= _COUNT_WORKERS_EVERY_S:
                threads = _worker_of_each_thread(client, warn_if_none=bool(threads))
                counted_s = time.monotonic()
            room = _ORDERS_PER_THREAD * max(len(threads), 1) - len(running)
            for run in itertools.islice(waiting, max(room, 0)):
                order, dataset_key = orders.packed(run)
                key = f"airmeans-run-{sweep}-{run[0]}-{run[1]}"
                dataset = datasets[dataset_key] if dataset_key else None
                with _reaching(client):
                    where = _preferred(threads, seed=run[1])
                    future = client.submit(run_order, __version__, order, dataset, key=key, **where)
                running[future] = run
                future.add_done_callback(ended.put)
            if not running:
                return
            with contextlib.suppress(queue.Empty):
                future = ended.get(timeout=_COUNT_WORKERS_EVERY_S)
                on_end(running[future], _outcome(client, future))
                del running[future]
    except KeyboardInterrupt:
        for future, run in running.items():
            if future.status == "finished":
                with contextlib.suppress(Exception):  # its worker may have been interrupted too
                    on_end(run, future.result(timeout=_COUNT_WORKERS_EVERY_S))
        raise


def _worker_of_each_thread(client: Any, *, warn_if_none: bool) -> list[str]:
    with _reaching(client):
        workers = sorted(client.nthreads().items())
    if warn_if_none and not workers:
        log.warning("The scheduler has no workers. The sweep waits for one.")
    return [address for address, threads in workers for _ in range(threads)]


def _preferred(threads: list[str], seed: int) -> dict[str, Any]:
    """A worker keeps each seed's pooled k-means. An idle one still takes runs from a busy one."""
    return {"workers": threads[seed % len(threads)], "allow_other_workers": True} if threads else {}


def _outcome(client: Any, future: Any) -> bytes | str:
    try:
        return bytes(future.result())
    except KilledWorker:
        return "Each worker that tried it died, perhaps for lack of memory."
    except ImportError as error:
        raise PeerError(f"The cluster cannot load airmeans: {error}.", _SAME_RELEASE) from None
    except PeerError as error:
        raise PeerError(str(error), _SAME_RELEASE) from None
    except AirmeansError as error:
        return str(error).replace("\n", " ")
    except Exception as error:
        _raise_if_lost(client, error)
        if "deserialization of the task graph" in str(error):
            raise PeerError("The scheduler cannot load airmeans.", _SAME_RELEASE) from None
        return f"{type(error).__name__}: {error}"


@contextlib.contextmanager
def _reaching(client: Any) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        _raise_if_lost(client, error)
        raise


def _raise_if_lost(client: Any, error: Exception) -> None:
    """Dask raises several kinds for a closed connection. A run itself opens no file or socket."""
    if isinstance(error, OSError | CancelledError) or client.status != "running":
        raise PeerError(
            "The scheduler is gone, or has cancelled the sweep.",
            "Finished runs are kept: start it again, and carry on with --resume.",
        ) from None
