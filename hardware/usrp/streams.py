"""Samples to and from a USRP. UHD checks no array, and raises for none of these faults."""

import math
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from common.arrays import Samples
from common.errors import RadioError, plain
from hardware.radio import Capture

_CHUNK_S = 0.01  # of a loop per send: long enough for Python to keep up, short enough to stop
_QUEUED_S = 0.03  # more than a radio holds: a B200 has 16 ms at 2 MS/s
_TIMEOUT_S = 0.1
_ACK_S = 1.0  # for the report that a burst is out
_TX_FAULTS = {
    "time_error": "late",
    "underflow": "underflow",
    "underflow_in_packet": "underflow",
    "seq_error": "lost packet",
    "seq_error_in_packet": "lost packet",
}


def open_stream(uhd: Any, get_stream: Callable[[Any], Any], channels: list[int]) -> Any:
    arguments = uhd.usrp.StreamArgs("fc32", "sc16")
    arguments.channels = channels
    return get_stream(arguments)


class Feeder:
    """Feeds one loop or burst at a time from a thread: `send` blocks while the radio is full."""

    def __init__(self, uhd: Any, stream: Any, sample_rate_hz: float, deadline_s: float) -> None:
        self._types, self._stream = uhd.types, stream
        self._sample_rate_hz, self._deadline_s = sample_rate_hz, deadline_s
        self._thread: threading.Thread | None = None
        self._stopping, self._handed_over = threading.Event(), threading.Event()
        self._failure: str | None = None
        self._faults: list[str] = []
        self._next_ring: Samples | None = None
        self._looping = self._awaits_ack = False
        self._starts_at = self._out_at = 0.0  # on the host's monotonic clock

    def loop(self, samples: Samples) -> None:
        self._start(self._ring_of(samples), None, 0)
        self._await_handover()

    def overwrite(self, samples: Samples) -> None:
        """The stream has no gap, so its count of samples keeps the loop's phase."""
        self._handed_over.clear()
        self._next_ring = self._ring_of(samples)
        self._raise_failure()
        self._await_handover()

    def burst(self, samples: Samples, start: Any, lead_s: float) -> None:
        self._start(samples, start, max(lead_s, 0))
        self._handed_over.wait(_CHUNK_S)  # a long one goes on until its time
        self._raise_failure()

    @property
    def queued_s(self) -> float:
        """How long until a queued burst is out. No call can take it back."""
        return max(self._out_at - time.monotonic(), 0) if self._awaits_ack else 0

    def finish(self) -> None:
        """End a loop, or wait a burst out, and collect the radio's reports of it."""
        if (thread := self._thread) is None:
            return
        time.sleep(self.queued_s)
        self._stopping.set()
        thread.join()
        self._thread = None
        deadline = time.monotonic() + _ACK_S
        while self._awaits_ack and not self._failure and time.monotonic() < deadline:
            self._read_report(_TIMEOUT_S)
        if self._awaits_ack:
            self._note("unacknowledged")
        self._awaits_ack = False

    def abort(self) -> None:
        self._stopping.set()

    def take_faults(self) -> list[str]:
        if self._awaits_ack and not self._looping and time.monotonic() >= self._starts_at:
            self.finish()  # its reports may still be on their way
        while self._read_report(0):
            pass
        self._raise_failure()
        faults, self._faults = self._faults, []
        return faults

    def _ring_of(self, samples: Samples) -> Samples:
        return np.tile(samples, math.ceil(_CHUNK_S * self._sample_rate_hz / len(samples)))

    def _await_handover(self) -> None:
        if not self._handed_over.wait(self._deadline_s):
            raise RadioError("The USRP takes no samples.", "Check its cable, or replug it.")
        self._raise_failure()

    def _start(self, samples: Samples, start: Any, lead_s: float) -> None:
        while self._read_report(0):  # an old report must not pass for this one's
            pass
        self._stopping.clear()
        self._handed_over.clear()
        self._next_ring = None
        self._looping, self._awaits_ack, self._failure = start is None, True, None
        self._starts_at = time.monotonic() + lead_s
        burst_s = 0 if self._looping else len(samples) / self._sample_rate_hz
        self._out_at = self._starts_at + burst_s
        self._thread = threading.Thread(target=self._feed, args=(samples, start), daemon=True)
        self._thread.start()

    def _feed(self, samples: Samples, start: Any) -> None:
        metadata = self._types.TXMetadata()
        metadata.start_of_burst = True
        if start is not None:
            metadata.has_time_spec, metadata.time_spec = True, start
            metadata.end_of_burst = True  # UHD applies it only to a send's last sample
        try:
            complete = self._send_all(samples, metadata)
            self._handed_over.set()
            if start is None:
                self._keep_looping(samples, metadata)
            if start is None or not complete:
                last = self._types.TXMetadata()
                last.end_of_burst = True
                self._stream.send(np.zeros(1, np.complex64), last, _TIMEOUT_S)
            if not complete:
                self._note("cut short")
        except Exception as error:
            self._failure = plain(str(error))
            self._handed_over.set()

    def _keep_looping(self, ring: Samples, metadata: Any) -> None:
        count = begun = unsent = 0  # samples: in all, before this ring, and until it is on the air
        while not self._stopping.is_set():
            if (new := self._next_ring) is not None:
                ring, begun, self._next_ring = np.roll(new, -(count % len(new))), count, None
                unsent = round(_QUEUED_S * self._sample_rate_hz)
            taken = self._stream.send(ring[(count - begun) % len(ring) :], metadata, _TIMEOUT_S)
            count, unsent = count + taken, unsent - taken
            if unsent <= 0 < unsent + taken:
                self._handed_over.set()

    def _send_all(self, samples: Samples, metadata: Any) -> bool:
        sent = 0
        while sent < len(samples):
            taken = self._stream.send(samples[sent:], metadata, _TIMEOUT_S)
            if taken:
                metadata.start_of_burst = metadata.has_time_spec = False
            elif self._stopping.is_set():
                return False
            sent += taken
        return True

    def _read_report(self, timeout_s: float) -> bool:
        report = self._types.TXAsyncMetadata()
        if not self._stream.recv_async_msg(report, timeout_s):
            return False
        event = report.event_code.name
        if event in _TX_FAULTS:
            self._note(_TX_FAULTS[event])
        if event in ("burst_ack", "time_error"):  # a late burst is dropped, and never acknowledged
            self._awaits_ack = False
        return True

    def _note(self, fault: str) -> None:
        if fault not in self._faults:
            self._faults.append(fault)

    def _raise_failure(self) -> None:
        failure, self._failure = self._failure, None
        if failure is not None:
            raise RadioError(
                f"The USRP stopped taking samples: {failure}.", "Check its cable, or replug it."
            )


def receive(uhd: Any, stream: Any, count: int, start: Any, lead_s: float) -> Capture:
    """`count` samples from the `TimeSpec` `start`, `lead_s` from now; or at once if it is None."""
    command = uhd.types.StreamCMD(uhd.types.StreamMode.num_done)
    command.num_samps, command.stream_now = int(count), start is None
    if start is not None:
        command.time_spec = start
    stream.issue_stream_cmd(command)
    channels, metadata = stream.get_num_channels(), uhd.types.RXMetadata()
    samples = np.zeros((channels, count), np.complex64)
    faults: tuple[str, ...] = ()
    received, timeout_s = 0, max(lead_s, 0) + 5 * _TIMEOUT_S
    while received < count:
        # Not a slice of `samples`: UHD would fill a copy of it.
        part = np.empty((channels, count - received), np.complex64)
        taken = stream.recv(part, metadata, timeout_s)
        if metadata.error_code.name != "none":
            faults = (metadata.error_code.name.replace("_", " "),)
            _flush(uhd, stream)
            break  # what follows a gap must not be joined on
        samples[:, received : received + taken] = part[:, :taken]
        received, timeout_s = received + taken, 5 * _TIMEOUT_S
    return Capture(samples[0, :received] if channels == 1 else samples[:, :received], faults)


def _flush(uhd: Any, stream: Any) -> None:
    """What is left of a failed capture would open the next one."""
    stream.issue_stream_cmd(uhd.types.StreamCMD(uhd.types.StreamMode.stop_cont))
    scrap = np.zeros((stream.get_num_channels(), 2**16), np.complex64)
    metadata = uhd.types.RXMetadata()
    while stream.recv(scrap, metadata, _TIMEOUT_S) or metadata.error_code.name != "timeout":
        pass
