"""A loop on a radio that has no cyclic buffer: a thread streams it round and round."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from common.arrays import Samples
from common.errors import RadioError, plain

_CURE = "Check its cable, or replug it."


class Feeder(ABC):
    """The stream has no gap, so its count of samples keeps the loop's phase."""

    _chunk_samples: int  # the least that a ring must hold
    _queued_samples: int  # by the time that so many more are taken, a sample is on the air

    def __init__(self, deadline_s: float) -> None:
        self._deadline_s = deadline_s
        self._thread: threading.Thread | None = None
        self._stopping, self._handed_over = threading.Event(), threading.Event()
        self._failure: str | None = None
        self._faults: list[str] = []
        self._next_ring: Samples | None = None

    @abstractmethod
    def _send(self, ring: Samples, place: int) -> int:
        """Offer the samples from `place` on, for a moment. Returns how many were taken."""

    @abstractmethod
    def _end_stream(self) -> None: ...

    def loop(self, samples: Samples) -> None:
        """Returns once they are on the air, as does `overwrite`."""
        self._next_ring = self._ring_of(samples)
        self._start(self._keep_looping)
        self._await_handover()

    def overwrite(self, samples: Samples) -> None:
        self._handed_over.clear()
        self._next_ring = self._ring_of(samples)
        self._raise_failure()
        self._await_handover()

    def abort(self) -> None:
        self._stopping.set()

    def finish(self) -> None:
        if thread := self._thread:
            self.abort()
            thread.join()
            self._thread = None

    def take_faults(self) -> list[str]:
        self._raise_failure()
        faults, self._faults = self._faults, []
        return list(dict.fromkeys(faults))

    def _ring_of(self, samples: Samples) -> Samples:
        return np.tile(samples, math.ceil(self._chunk_samples / len(samples)))

    def _start(self, feed: Callable[[], None]) -> None:
        def run() -> None:
            try:
                feed()
            except Exception as error:
                self._failure = plain(str(error))
            self._handed_over.set()

        self._stopping.clear()
        self._handed_over.clear()
        self._failure, self._thread = None, threading.Thread(target=run, daemon=True)
        self._thread.start()

    def _keep_looping(self) -> None:
        count = begun = unsent = 0  # samples: in all, before this ring, and until it is on the air
        try:
            while not self._stopping.is_set():
                if (new := self._next_ring) is not None:
                    ring, begun, self._next_ring = np.roll(new, -(count % len(new))), count, None
                    unsent = self._queued_samples
                taken = self._send(ring, (count - begun) % len(ring))
                count, unsent = count + taken, unsent - taken
                if unsent <= 0 < unsent + taken:
                    self._handed_over.set()
        finally:
            self._end_stream()

    def _await_handover(self) -> None:
        if not self._handed_over.wait(self._deadline_s):
            raise RadioError("The radio takes no samples.", _CURE)
        self._raise_failure()

    def _raise_failure(self) -> None:
        failure, self._failure = self._failure, None
        if failure is not None:
            raise RadioError(f"The radio stopped taking samples: {failure}.", _CURE)
