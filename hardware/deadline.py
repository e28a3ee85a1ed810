"""A deadline outside the vendor's call, whose own timeout cannot be trusted."""

import contextlib
import faulthandler
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, TypeVar

from common.errors import RadioError

T = TypeVar("T")

FROZEN_GRACE_S = 20.0
_STDERR = 2


class DeadlineWorker:
    """Runs one radio's calls in order on a daemon thread, so a hung call cannot block an exit."""

    def __init__(self, explain: Callable[[Exception], RadioError], hung: RadioError) -> None:
        self._explain, self._hung = explain, str(hung)
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]
        self._jobs = queue.SimpleQueue()
        self._overrun: Future[Any] | None = None
        threading.Thread(target=self._work, name="radio", daemon=True).start()

    @property
    def stuck(self) -> bool:
        """Whether a call that missed its deadline is still running."""
        return self._overrun is not None and not self._overrun.done()

    def call(self, job: Callable[[], T], seconds: float, undo: Callable[[], None]) -> T:
        """`undo` runs if `job` comes back late, when its caller has been told that it failed."""
        if self.stuck:
            raise RadioError(self._hung)
        result = self._submit(job)
        try:
            return result.result(seconds)
        except TimeoutError:
            self._overrun = result
            self._submit(undo)
            raise RadioError(self._hung) from None

    def stop(self) -> None:
        """End the thread once the calls before this one are done."""
        self._jobs.put(None)

    def _submit(self, job: Callable[[], T]) -> Future[T]:
        result: Future[T] = Future()
        self._jobs.put((job, result))
        return result

    def _work(self) -> None:
        while entry := self._jobs.get():
            self._run(*entry)

    def _run(self, job: Callable[[], T], result: Future[T]) -> None:
        try:
            result.set_result(job())
        except Exception as error:
            # A new error: this one's traceback would keep vendor buffers alive, and Python
            # crashes if it frees them after their connection.
            known = isinstance(error, RadioError)
            result.set_exception(RadioError(str(error)) if known else self._explain(error))


@contextlib.contextmanager
def exit_if_frozen(seconds: float) -> Iterator[None]:
    """The last resort for a call that hangs while it holds the interpreter's lock.

    Then no other thread runs, nor any signal handler. Only faulthandler's timer needs no lock.
    """
    faulthandler.dump_traceback_later(seconds + FROZEN_GRACE_S, exit=True, file=_STDERR)
    try:
        yield
    finally:
        faulthandler.cancel_dump_traceback_later()
