"""Hand orders to a Dask cluster, a few at a time, and collect what comes back."""

import contextlib
import itertools
import queue
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

from distributed import KilledWorker

from airmeans import __version__
from airmeans.sweep.grid import RunId
from airmeans.sweep.orders import Orders
from airmeans.sweep.task import run_order
from common.errors import AirmeansError, PeerError, log

_COUNT_WORKERS_EVERY_S = 2.0
_ORDERS_PER_THREAD = 3  # enough that no worker waits for its next one
_SAME_RELEASE = (
    "Install the same airmeans and plug-ins beside the scheduler and every worker, then --resume."
)

# The result as JSON, or why there is none.
OnEnd = Callable[[RunId, bytes | str], None]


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
        result: bytes = future.result()
    except KilledWorker:
        return "Each worker that tried it died, perhaps for lack of memory."
    except ImportError as error:
        raise PeerError(f"The cluster cannot load airmeans: {error}.", _SAME_RELEASE) from None
    except PeerError as error:
        raise PeerError(str(error), _SAME_RELEASE) from None
    except AirmeansError as error:
        return str(error).replace("\n", " ")
    except Exception as error:
        if _is_lost(client, error):
            raise _lost_scheduler() from None
        if "deserialization of the task graph" in str(error):
            raise PeerError("The scheduler cannot load airmeans.", _SAME_RELEASE) from None
        return f"{type(error).__name__}: {error}"
    return result


@contextlib.contextmanager
def _reaching(client: Any) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if _is_lost(client, error):
            raise _lost_scheduler() from None
        raise


def _is_lost(client: Any, error: Exception) -> bool:
    """Dask raises several kinds for a closed connection. A run itself opens no file or socket."""
    return isinstance(error, OSError | CancelledError) or client.status != "running"


def _lost_scheduler() -> PeerError:
    return PeerError(
        "The scheduler is gone, or has cancelled the sweep.",
        "Finished runs are kept: start it again, and carry on with --resume.",
    )
