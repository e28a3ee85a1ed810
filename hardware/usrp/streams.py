"""Samples to and from a USRP. UHD checks no array, and raises for none of these faults."""

import contextlib
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from common.arrays import Samples
from hardware.feeder import Feeder
from hardware.radio import Capture

_CHUNK_S = 0.01  # of a loop per send: long enough for Python to keep up, short enough to stop
_FRAME_SAMPLES, _FIFO_SAMPLES = 2048, 2**15  # at most: in a USB transfer, and in a B200
_TIMEOUT_S = 0.1
_ACK_S = 1.0  # for the report that a burst is out
_UNDERFLOWS = ("underflow", "underflow_in_packet")
_TX_FAULTS = dict.fromkeys(_UNDERFLOWS, "underflow") | {
    "time_error": "late",
    "seq_error": "lost packet",
    "seq_error_in_packet": "lost packet",
}


def open_stream(uhd: Any, get: Callable[[Any], Any], channels: list[int], options: str = "") -> Any:
    arguments = uhd.usrp.StreamArgs("fc32", "sc16")
    arguments.channels, arguments.args = channels, options
    return get(arguments)


class UsrpFeeder(Feeder):
    """Feeds one loop or burst at a time: `send` blocks while the radio is full."""

    def __init__(self, uhd: Any, usrp: Any, frames: int, is_timed: bool, deadline_s: float) -> None:
        super().__init__(deadline_s)
        # By default only a late burst's first packet is dropped, and the rest goes out at once.
        # The cure also silences a loop after an underflow, so only a timed radio takes it.
        policy = "underflow_policy=next_burst" * is_timed
        self._types, self._stream = uhd.types, open_stream(uhd, usrp.get_tx_stream, [0], policy)
        self._last_reports = {"burst_ack", "time_error", *(_UNDERFLOWS if is_timed else ())}
        self._sample_rate_hz = usrp.get_tx_rate()
        self._chunk_samples = round(_CHUNK_S * self._sample_rate_hz)
        self._queued_samples = frames * _FRAME_SAMPLES + _FIFO_SAMPLES
        self._looping = self._awaits_ack = False
        self._starts_at = self._out_at = 0.0  # on the host's monotonic clock

    def loop(self, samples: Samples) -> None:
        self._begin(None, 0, 0)
        super().loop(samples)

    def burst(self, samples: Samples, start: Any, lead_s: float) -> None:
        self._begin(start, max(lead_s, 0), len(samples))
        self._start(lambda: self._send_burst(samples))
        self._handed_over.wait(_CHUNK_S)  # a long one goes on until its time
        self._raise_failure()

    @property
    def queued_s(self) -> float:
        """How long until a queued burst is out. No call can take it back."""
        return max(self._out_at - time.monotonic(), 0) if self._awaits_ack else 0

    def abort(self) -> None:
        with contextlib.suppress(RuntimeError):
            self._read_reports()  # these count. A loop's later gaps come after the capture
        super().abort()

    def finish(self) -> None:
        """End a loop, or wait a burst out, and collect the radio's reports of it."""
        time.sleep(self.queued_s)
        super().finish()
        deadline = time.monotonic() + _ACK_S
        while self._awaits_ack and not self._failure and time.monotonic() < deadline:
            self._read_reports(_TIMEOUT_S)
        if self._awaits_ack:
            self._faults.append("unacknowledged")
        self._awaits_ack = False

    def take_faults(self) -> list[str]:
        if self._awaits_ack and not self._looping and time.monotonic() >= self._starts_at:
            self.finish()  # its reports may still be on their way
        self._read_reports()
        return super().take_faults()

    def _begin(self, start: Any, lead_s: float, count: int) -> None:
        self._read_reports()  # an old report must not pass for this one's
        self._looping, self._awaits_ack = start is None, True
        self._starts_at = time.monotonic() + lead_s
        self._out_at = self._starts_at + count / self._sample_rate_hz
        self._metadata = metadata = self._types.TXMetadata()
        metadata.start_of_burst = True
        if start is not None:
            metadata.has_time_spec, metadata.time_spec = True, start
            metadata.end_of_burst = True  # UHD applies it only to a send's last sample

    def _send(self, ring: Samples, place: int) -> int:
        if taken := self._stream.send(ring[place:], self._metadata, _TIMEOUT_S):
            self._metadata.start_of_burst = self._metadata.has_time_spec = False
        return int(taken)

    def _send_burst(self, samples: Samples) -> None:
        sent = 0
        while sent < len(samples):
            sent += (taken := self._send(samples, sent))
            if not taken and self._stopping.is_set():
                self._faults.append("cut short")
                return self._end_stream()
        return None

    def _end_stream(self) -> None:
        last = self._types.TXMetadata()
        last.end_of_burst = True
        self._stream.send(np.zeros(1, np.complex64), last, _TIMEOUT_S)

    def _read_reports(self, timeout_s: float = 0) -> None:
        report = self._types.TXAsyncMetadata()
        while self._stream.recv_async_msg(report, timeout_s):
            event, timeout_s = report.event_code.name, 0
            if event in _TX_FAULTS and not (self._looping and self._stopping.is_set()):
                self._faults.append(_TX_FAULTS[event])
            if event in self._last_reports:  # a dropped burst is never acknowledged
                self._awaits_ack = False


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
