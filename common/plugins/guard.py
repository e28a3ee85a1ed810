"""Call a plug-in so that its exception, hang or bad result is named, and harms nothing else."""

import contextvars
import ctypes
import itertools
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

import numpy as np

from common.arrays import Floats
from common.errors import PluginError
from common.limits import MAX_MAGNITUDE
from common.plugins.registry import Plugin, is_own_file

ResultT = TypeVar("ResultT")

_SLOW_CURE = "If it only needs longer, raise network.deadline_s."


class _Abandoned(BaseException):
    """Ends a plug-in's endless loop, which would otherwise take the processor for ever."""


def failure_of(subject: str, error: BaseException) -> PluginError:
    said = traceback.TracebackException.from_exception(error)
    said.stack = _plugins_part(said.stack)
    text = " ".join(str(error).split())[:500].rstrip(".")
    return PluginError(f"{subject} raised {type(error).__name__}", text, "".join(said.format()))


def _plugins_part(stack: traceback.StackSummary) -> traceback.StackSummary:
    def is_ours(frame: traceback.FrameSummary) -> bool:
        return frame.filename == threading.__file__ or is_own_file(frame.filename)

    frames = list(itertools.dropwhile(is_ours, stack))
    return traceback.StackSummary.from_list(frames)


class Guard:
    def __init__(
        self, plugin: Plugin[Any], deadline_s: float, patience_s: float = 0, cure: str = _SLOW_CURE
    ) -> None:
        """After `deadline_s` a call has hung. With `patience_s` it is named, and gets that long."""
        self._plugin, self._subject, self._cure = plugin, f"The {plugin}", cure
        self._deadline_s, self._patience_s = deadline_s, patience_s
        self._stuck: tuple[threading.Thread, PluginError] | None = None

    def call(self, function: Callable[..., ResultT], *arguments: Any) -> ResultT:
        if self._plugin.built_in:
            return function(*arguments)
        if self._stuck and self._stuck[0].is_alive():
            raise self._stuck[1].with_traceback(None)
        result: Future[ResultT] = Future()

        def work() -> None:
            try:
                result.set_result(function(*arguments))
            except _Abandoned:
                pass
            except BaseException as error:
                result.set_exception(failure_of(self._subject, error))

        thread = threading.Thread(target=contextvars.copy_context().run, args=[work], daemon=True)
        thread.start()
        try:
            thread.join(self._deadline_s)
            if not result.done() and self._patience_s > self._deadline_s:
                self._hang(thread, self._deadline_s, "The run waits for it.").log()
                thread.join(self._patience_s - self._deadline_s)
            if not result.done():
                hang = self._hang(thread, max(self._deadline_s, self._patience_s), self._cure)
                self._stuck = (thread, hang)
                raise hang
        finally:
            if not result.done():
                ident, abandon = ctypes.c_ulong(thread.ident or 0), ctypes.py_object(_Abandoned)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(ident, abandon)
        return result.result()

    def _hang(self, thread: threading.Thread, waited_s: float, cure: str) -> PluginError:
        frame = sys._current_frames().get(thread.ident or 0)
        stack = _plugins_part(traceback.extract_stack(frame)).format() if frame else []
        trace = "".join(["Traceback (most recent call last):\n", *stack])
        return PluginError(f"{self._subject} has not returned in {waited_s:g} s", "", trace, cure)

    def refusal(self, what: str) -> PluginError:
        return PluginError(f"{self._subject} {what}")

    def count(self, result: object, what: str, least: int = 1) -> int:
        if not isinstance(result, int | np.integer) or result < least:
            raise self.refusal(f"gave {result!r:.50} as {what}, not a whole number from {least}")
        return int(result)

    def floats(
        self, result: object, shape: tuple[int, ...], what: str, *, signed: bool = True
    ) -> Floats:
        """A result as finite numbers of this shape."""
        if self._plugin.built_in:
            return np.asarray(result)
        array = self.call(np.asarray, result) if not isinstance(result, np.ndarray) else result
        if array.dtype.kind not in "biuf":
            kind = type(result).__name__ if array.dtype.kind == "O" else array.dtype.name
            raise self.refusal(f"gave {kind} as {what}, not real numbers")
        if array.shape != shape and (array.shape, shape) != ((), (1,)):
            raise self.refusal(f"gave {what} of the shape {array.shape}, not {shape}")
        values: Floats = np.ma.filled(array.astype(np.float64), np.nan).reshape(shape)
        if not (np.abs(values) <= MAX_MAGNITUDE).all():
            found = "NaN" if np.isnan(values).any() else "an infinite or huge number"
            raise self.refusal(f"gave {found} among its {what}")
        if not signed and (values < 0).any():
            raise self.refusal(f"gave negative {what}")
        return values
