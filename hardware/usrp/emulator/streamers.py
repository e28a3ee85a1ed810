"""A stand-in's streamers. Like UHD's, they return short, and check no array's type."""

import math
import queue
import time
from typing import Any

import numpy as np

from common.arrays import Samples
from hardware.usrp.emulator.clock import comes_within, host_time_s
from hardware.usrp.emulator.front_end import FrontEnd

PACKET_SAMPLES = 2040
_MOST_PER_CALL = 4 * PACKET_SAMPLES
_REPORT_DELAY_S = 0.02  # until the host hears of a late burst
# A real radio starves once its queue is out. Twenty stand-ins on one PC need more patience.
_STARVED_AFTER_S = 2.0
_SAMPLE_BYTES = 8


class TxStreamer:
    """The air takes loops, not streams. So the array that the host is sending is played as one,
    at the stream's count of samples, until the host sends anything else than its next samples.
    """

    def __init__(self, types: Any, front_end: FrontEnd, drops_burst: bool) -> None:
        """After an error it drops one packet, or with `drops_burst` all up to the burst's end."""
        self._events, self._drops_burst = types.TXMetadataEventCode, drops_burst
        self._front_end = front_end
        self._reports: queue.SimpleQueue[tuple[float, Any]] = queue.SimpleQueue()
        self._next_report: tuple[float, Any] | None = None
        self._in_burst = self._is_late = self._is_dropping = False
        self._start_s: float | None = None
        self._restart()

    def send(self, samples: Any, metadata: Any, timeout: float = 0.1) -> int:
        self._front_end.check_cable()
        count = min(samples.size, _MOST_PER_CALL)
        raw = _as_uhd_reads(samples, count)
        ends = metadata.end_of_burst and count == samples.size
        if metadata.has_time_spec:  # even in mid-burst, where it is already past
            start_s = self._front_end.clock.to_host_s(metadata.time_spec.get_real_secs())
            self._is_late = self._in_burst or start_s < host_time_s()
            self._start_s = start_s
            self._restart()
        elif not self._in_burst:
            self._start_s, self._is_late, self._is_dropping = None, False, False
            self._restart()
        self._in_burst = not ends
        if self._start_s is not None:
            self._stream += raw
            if ends:
                self._send_burst(self._start_s)
            return int(count)
        self._starve_if_stalled()
        if ends or self._is_dropping:
            self._front_end.stop()
        else:
            self._continue_loop(samples, raw)
        if not ends:
            self._wait_for_room(count)
        elif not self._is_dropping:
            self._report(self._events.burst_ack, 0)
        return int(count)

    def recv_async_msg(self, metadata: Any, timeout: float = 0.1) -> bool:
        self._front_end.check_cable()
        try:
            due_s, event = self._next_report or self._reports.get(timeout=timeout)
        except queue.Empty:
            return False
        if not comes_within(due_s, timeout):
            self._next_report = due_s, event
            return False
        self._next_report, metadata.event_code = None, event
        return True

    def _restart(self) -> None:
        self._stream, self._front_end.streams = bytearray(), self._front_end.streams + 1
        self._ring, self._ring_place, self._sent_bytes = b"", 0, 0
        self._dry_at = time.monotonic()

    def _report(self, event: Any, due_s: float) -> None:
        if not (event == self._events.burst_ack and self._front_end.faults.loses_acks):
            self._reports.put((due_s, event))

    def _send_burst(self, start_s: float) -> None:
        samples = np.frombuffer(bytes(self._stream), np.complex64)
        if not self._is_late:
            self._front_end.play(samples, start_s)
        if self._is_late or start_s < host_time_s():
            self._front_end.stop()
            if len(samples) > PACKET_SAMPLES and not self._drops_burst:  # the rest has no time
                self._front_end.play(samples[PACKET_SAMPLES:], host_time_s())
            self._report(self._events.time_error, host_time_s() + _REPORT_DELAY_S)
            return
        self._underflow_on_request(start_s)
        duration_s = len(samples) / self._front_end.tx.sample_rate_hz
        self._report(self._events.burst_ack, start_s + duration_s)

    def _starve_if_stalled(self) -> None:
        faults, rate_hz = self._front_end.faults, self._front_end.tx.sample_rate_hz
        stall_s, faults.host_stalls_s = faults.host_stalls_s, 0
        faults.underflows += (
            stall_s * rate_hz > self._front_end.queue_samples
            or time.monotonic() > self._dry_at + _STARVED_AFTER_S
        )
        if self._underflow_on_request(0):
            self._is_dropping = self._drops_burst
            self._restart()  # the gap has cost the phase

    def _continue_loop(self, samples: Any, raw: bytes) -> None:
        rest = len(self._ring) - self._ring_place
        if rest != _SAMPLE_BYTES * samples.size or not self._ring.startswith(raw, self._ring_place):
            kind = "overwrite" if self._ring else "loop"
            self._ring, self._ring_place = _as_uhd_reads(samples, samples.size), 0
            period = np.frombuffer(_shortest_period(self._ring), np.complex64)
            period = np.roll(period, self._sent_bytes // _SAMPLE_BYTES)
            if period.any():  # the air's echoes need a loop much longer than they are
                self._front_end.play(np.tile(period, math.ceil(256 / len(period))), None, kind)
            else:
                self._front_end.stop("pause")
        self._ring_place = (self._ring_place + len(raw)) % len(self._ring)
        self._sent_bytes += len(raw)

    def _wait_for_room(self, count: int) -> None:
        rate_hz, now_s = self._front_end.tx.sample_rate_hz, time.monotonic()
        self._dry_at = max(self._dry_at, now_s) + count / rate_hz
        time.sleep(max(self._dry_at - now_s - self._front_end.queue_samples / rate_hz, 0))

    def _underflow_on_request(self, due_s: float) -> bool:
        if strikes := self._front_end.faults.underflows > 0:
            self._front_end.faults.underflows -= 1
            self._report(self._events.underflow, due_s)
        return strikes


def _as_uhd_reads(samples: Any, count: int) -> bytes:
    """It takes the array's memory for complex64, whatever it holds."""
    raw = np.ascontiguousarray(samples).reshape(-1)[:count].tobytes()[: _SAMPLE_BYTES * count]
    return raw.ljust(_SAMPLE_BYTES * count, b"\0")


def _shortest_period(stream: bytes) -> bytes:
    """All of `stream`, unless it is a whole number of periods."""
    head = stream[: len(stream) // 2]
    size = stream.find(head, _SAMPLE_BYTES)
    while size > 0 and size % _SAMPLE_BYTES:
        size = stream.find(head, size + 1)
    repeats = size > 0 and not len(stream) % size and stream[size:] == stream[:-size]
    return stream[:size] if repeats else stream


class RxStreamer:
    def __init__(self, types: Any, front_end: FrontEnd, channels: int) -> None:
        self._types, self._front_end, self._channels = types, front_end, channels
        self._request: tuple[int, float | None] | None = None
        self._waiting: Samples = np.zeros((channels, 0), np.complex64)  # until read, however old
        self._is_late = False

    def get_num_channels(self) -> int:
        return self._channels

    def issue_stream_cmd(self, command: Any) -> None:
        self._front_end.check_cable()
        self._request = None
        if command.stream_mode == self._types.StreamMode.num_done:
            if command.stream_now and self._channels > 1:
                raise RuntimeError("stream now on multiple channels will fail to time align")
            start_s = self._front_end.clock.to_host_s(command.time_spec.get_real_secs())
            self._is_late = not command.stream_now and start_s < host_time_s()
            if not self._is_late:
                self._request = command.num_samps, None if command.stream_now else start_s
        elif command.stream_mode != self._types.StreamMode.stop_cont:
            raise NotImplementedError("the stand-in captures only a set number of samples")

    def recv(self, buffer: Any, metadata: Any, timeout: float = 0.1) -> int:
        self._front_end.check_cable()
        codes, faults = self._types.RXMetadataErrorCode, self._front_end.faults
        if len(rows := np.atleast_2d(buffer)) < self._channels:
            raise RuntimeError("the number of channels does not match the array's dimensions")
        if faults.recv_hangs_until is not None:
            faults.recv_hangs_until.wait()
        if self._is_late:
            self._is_late, metadata.error_code = False, codes.late
            return 0
        if faults.overflows and self._waiting.size:  # in mid-capture: a packet is lost
            faults.overflows -= 1
            self._waiting, metadata.error_code = self._waiting[:, PACKET_SAMPLES:], codes.overflow
            return 0
        if faults.timeouts:
            faults.timeouts -= 1
        elif self._waiting.size or self._capture_within(timeout):
            count = min(rows.shape[1], self._waiting.shape[1], _MOST_PER_CALL)
            if buffer.flags.c_contiguous:  # otherwise UHD fills a copy
                for row, waiting in zip(rows, self._waiting, strict=False):
                    raw = waiting[:count].view(np.uint8)[: row.nbytes]
                    row.view(np.uint8)[: len(raw)] = raw
            self._waiting, metadata.error_code = self._waiting[:, count:], codes.none
            return int(count)
        metadata.error_code = codes.timeout
        return 0

    def _capture_within(self, timeout_s: float) -> bool:
        if self._request is None:
            return False
        count, start_s = self._request
        if start_s is not None and not comes_within(start_s, timeout_s):
            return False
        self._request = None
        self._waiting = self._front_end.listen(self._channels, count, start_s)
        return True
