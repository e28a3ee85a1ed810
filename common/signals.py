"""Turn Ctrl-C, SIGTERM and the end of a parent process into an orderly stop."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT")
    if hasattr(signal, name)
]
_exited_on: list[int] = []


class Stopped(Exception):
    """The user, or the testbed, asked the run to stop."""


class StopRequest(threading.Event):
    exit_status = 0  # as a shell reports the signal

    def on_signal(self, number: int, frame: object) -> None:
        if self.exit_status and number == signal.SIGINT:  # a second Ctrl-C does not wait
            raise KeyboardInterrupt
        self.exit_status = 128 + number
        self.set()


@contextlib.contextmanager
def _handling(handler: Any, takes_over: Callable[[signal.Signals, Any], bool]) -> Iterator[None]:
    """Does nothing off the main thread, which alone gets signals."""
    before = {n: now for n in _SIGNALS if takes_over(n, now := signal.getsignal(n))}

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number, earlier in before.items():
                stack.callback(signal.signal, number, earlier)
                signal.signal(number, handler)
        yield


@contextlib.contextmanager
def stop_on_signals(*, follow_parent: bool = False) -> Iterator[StopRequest]:
    """For a command. With `follow_parent`, the end of stdin stops too."""
    stop = StopRequest()

    def await_end_of_input() -> None:
        while os.read(0, 1024):
            pass
        stop.set()

    if follow_parent:
        threading.Thread(target=await_end_of_input, daemon=True).start()
    # `nohup` has asked for SIGHUP to be ignored.
    with _handling(stop.on_signal, lambda n, now: (n.name, now) != ("SIGHUP", signal.SIG_IGN)):
        yield stop


@contextlib.contextmanager
def signals_held(stop: StopRequest) -> Iterator[None]:
    """Within a user's program: a signal that would end it sets `stop`, and acts after the block."""
    ending = (signal.SIG_DFL, signal.default_int_handler, _exit)
    taken = StopRequest()

    def hold(number: int, frame: object) -> None:
        taken.on_signal(number, frame)
        stop.set()

    try:
        with _handling(hold, lambda _, now: now in ending):
            yield
    finally:
        if taken.exit_status:
            stop.clear()
            signal.raise_signal(taken.exit_status - 128)


def _exit(number: int, frame: object) -> None:
    _exited_on.append(number)
    raise SystemExit(128 + number)


def exiting_on_signals() -> contextlib.AbstractContextManager[None]:
    """A signal that would end the process on the spot raises `SystemExit`, so that it cleans up."""
    return _handling(_exit, lambda _, now: now == signal.SIG_DFL)


def program_has_failed() -> bool:
    """At exit: whether a signal or an uncaught exception has ended it."""
    return bool(_exited_on) or hasattr(sys, "last_value")
