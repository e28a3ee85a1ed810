"""A deadline outside the call, for code whose own timeouts cannot be trusted."""

import contextlib
import contextvars
import ctypes
import itertools
import os
import queue
import sys
import threading
import traceback
from collections.abc import Callable
from typing import Any, TypeVar, cast

from common.errors import AirmeansError, PluginError
from common.plugins.registry import is_own_file

ResultT = TypeVar("ResultT")


def failure_of(subject: str, error: BaseException) -> PluginError:
    """A new error: this one's traceback would keep a vendor's buffers alive."""
    said = traceback.TracebackException.from_exception(error)
    said.stack = _foreign_part(said.stack)
    text = " ".join(str(error).split())[:500].rstrip(".")
    return PluginError(f"{subject} raised {type(error).__name__}", text, "".join(said.format()))


def _foreign_part(stack: traceback.StackSummary) -> traceback.StackSummary:
    def is_ours(frame: traceback.FrameSummary) -> bool:
        return frame.filename == threading.__file__ or is_own_file(frame.filename)

    frames = list(itertools.dropwhile(is_ours, stack))
    return traceback.StackSummary.from_list(frames)


class Hung(PluginError):
    """A call was given up."""


class Abandoned(BaseException):
    """Raised in a call that was given up: an endless loop would take the processor for ever."""


class _Worker(threading.Thread):
    def __init__(self) -> None:
        super().__init__(daemon=True)  # so that a hung call cannot block an exit
        self.jobs = queue.SimpleQueue[Callable[[], None] | None]()
        self.start()

    def run(self) -> None:
        with contextlib.suppress(Abandoned):
            while job := self.jobs.get():
                job()
                del job

    def abandon(self) -> None:
        ident, error = ctypes.c_ulong(self.ident or 0), ctypes.py_object(Abandoned)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ident, error)
        self.jobs.put(None)


# Kept, since a new thread costs more than most calls, and may be refused while Python exits.
_idle: list[_Worker] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


class Deadline:
    """Runs calls on another thread. While one that was given up still runs, it refuses more."""

    def __init__(
        self,
        subject: str,
        cure: str,
        explain: Callable[[str, BaseException], AirmeansError] = failure_of,
    ) -> None:
        self._subject, self._cure, self._explain = subject, cure, explain
        self._stuck: tuple[_Worker, PluginError] | None = None

    def call(
        self, function: Callable[[], ResultT], seconds: float, patience_s: float = 0
    ) -> ResultT:
        """After `seconds` a call has hung. With `patience_s` it is named, and gets that long."""
        if self._stuck and self._stuck[0].is_alive():
            raise self._stuck[1].with_traceback(None)
        outcomes = queue.SimpleQueue[tuple[Any, AirmeansError | None]]()
        context, outcome = contextvars.copy_context(), None

        def work() -> None:
            try:
                outcomes.put((context.run(function), None))
            except Abandoned:
                raise
            except BaseException as error:
                outcomes.put((None, self._explain(self._subject, error)))

        try:
            worker = _idle.pop()
        except IndexError:
            worker = _Worker()
        try:
            worker.jobs.put(work)
            outcome = _next_within(outcomes, seconds)
            if outcome is None and patience_s > seconds:
                self._hang(worker, seconds, "The run waits for it.").log()
                outcome = _next_within(outcomes, patience_s - seconds)
            if outcome is None:
                self._stuck = worker, self._hang(worker, max(seconds, patience_s), self._cure)
                raise self._stuck[1]
        finally:
            if outcome is None:
                worker.abandon()
        _idle.append(worker)
        if outcome[1]:
            raise outcome[1]
        return cast(ResultT, outcome[0])

    def _hang(self, worker: _Worker, waited_s: float, cure: str) -> PluginError:
        frame = sys._current_frames().get(worker.ident or 0)
        stack = _foreign_part(traceback.extract_stack(frame)).format() if frame else []
        trace = "".join(["Traceback (most recent call last):\n", *stack])
        return Hung(f"{self._subject} has not returned in {waited_s:g} s", "", trace, cure)


def _next_within(outcomes: queue.SimpleQueue[ResultT], seconds: float) -> ResultT | None:
    with contextlib.suppress(queue.Empty):
        return outcomes.get(timeout=seconds)
    return None
