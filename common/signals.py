"""Turn Ctrl-C, SIGTERM and the end of a parent process into an orderly stop."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator
from types import FrameType

_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT")
    if hasattr(signal, name)
]


class StopRequest(threading.Event):
    exit_status = 0  # as a shell reports the signal


@contextlib.contextmanager
def stop_on_signals(*, follow_parent: bool = False) -> Iterator[StopRequest]:
    """A second Ctrl-C does not wait. With `follow_parent`, the end of stdin stops too."""
    stop = StopRequest()

    def handle(number: int, frame: FrameType | None) -> None:
        if stop.exit_status and number == signal.SIGINT:
            raise KeyboardInterrupt
        stop.exit_status = 128 + number
        stop.set()

    def await_end_of_input() -> None:
        while os.read(0, 1024):
            pass
        stop.set()

    if follow_parent:
        threading.Thread(target=await_end_of_input, daemon=True).start()
    # `nohup` has asked for SIGHUP to be ignored.
    wanted = [n for n in _SIGNALS if n.name != "SIGHUP" or signal.getsignal(n) != signal.SIG_IGN]
    before = {number: signal.signal(number, handle) for number in wanted}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
