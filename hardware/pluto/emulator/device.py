"""The virtual Pluto's buffers and converters: what reaches the air, and what comes from it."""

import errno
from collections import deque
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from msgspec.structs import replace

from common.arrays import Samples
from hardware.air.port import AirPort, Antenna
from hardware.air.processes import phasor
from hardware.pluto.connection import AIR_CLOCK
from hardware.pluto.emulator.transceiver import (
    ADC,
    DAC,
    GATES,
    PHY_DEBUG,
    RX,
    RX_LO,
    SECOND_RX,
    SECOND_TX,
    TDD,
    TONES,
    TX,
    TX_LO,
    Transceiver,
    refusal,
)

MAX_BLOCK_BYTES = 2**24
_MAX_QUEUE_BYTES = 2**26
_STATUS_REGISTER, _UNDERFLOW, _OVERFLOW = 0x80000088, 1, 4
_SOURCE_REGISTER, _SOURCES = 0x80000418, {"tones": 0, "buffer": 2, "zeros": 3}
_SILENCE = np.zeros(1024, np.complex64)
_AGC_TARGET_DBFS = -15.0
_PULLING_HZ, _PULLING_RADIANS = 1e6, 0.1  # guesses: nobody has published them


@dataclass
class PlutoFaults:
    """Trouble on request. Each count falls by one when it strikes."""

    busy_opens: int = 0
    short_reads: int = 0
    timed_out_reads: int = 0
    endless_reads: bool = False  # the reply never ends, so that libiio's timeout never fires
    replays_old_buffer: bool = False  # what some kernels do in place of the tones
    drops_second_push: bool = False  # as a firmware that refused it before copying would
    second_receiver_is_dead: bool = False

    def strikes(self, fault: str) -> bool:
        left: int = getattr(self, fault)
        setattr(self, fault, max(left - 1, 0))
        return left > 0


@dataclass
class _Buffer:
    clients: set[object]
    samples: int
    cyclic: bool
    channels: int
    is_used: bool = False  # a block has been pushed or pulled
    filled: deque[Samples] = field(default_factory=deque)


class Device:
    """Not thread-safe. It stays off the air until something is first written to it."""

    def __init__(self, air: AirPort, name: str, channels: int) -> None:
        self._air, self._channels = air, channels
        self.transceiver = Transceiver(name, channels)
        self.faults = PlutoFaults()
        self.status = {DAC: 0, ADC: 0}
        self._register = {DAC: 0, ADC: 0}
        self.kernel_blocks = {DAC: 4, ADC: 4}
        self._buffers: dict[str, _Buffer] = {}
        self._gated: set[str] = set()  # the DMAs that the TDD engine holds up
        self._source: Literal["tones", "zeros", "buffer"] = "tones"
        self._pushed, self._loops = _SILENCE, 0
        self._on_air: dict[str, tuple[Antenna, Samples]] = {}

    def read(self, owner: str, name: str) -> str:
        if name == "direct_reg_access" and name in self.transceiver.attributes[owner]:
            device = owner.split()[0]
            held = {_STATUS_REGISTER: self.status[device], _SOURCE_REGISTER: _SOURCES[self._source]}
            return hex(held.get(self._register[device], 0))
        return str(self._air.clock_s()) if name == AIR_CLOCK else self.transceiver.read(owner, name)

    def write(self, owner: str, name: str, text: str) -> None:
        if name == "direct_reg_access" and name in self.transceiver.attributes[owner]:
            device = owner.split()[0]
            self._register[device], *value = (int(word, 0) for word in text.split())
            if value and self._register[device] == _STATUS_REGISTER:
                self.status[device] &= ~value[0]
            return
        self.transceiver.write(owner, name, text)
        if name == "raw":  # one switch for the whole DAC, even while a buffer plays
            for tone in TONES[: 4 * self._channels]:
                self.transceiver.write(tone, name, text)
            self._source = "tones" if int(text) else "zeros"
        if owner == TDD and int(text):  # this latches the polarities, which outlast the engine
            is_open = {ADC: 1, DAC: self.transceiver.firmware > 38}  # before, it was a reset
            number = self.transceiver.number
            self._gated = {x for x in GATES if number(GATES[x], "polarity") != is_open[x]}
        self._radiate()

    def set_kernel_blocks(self, device: str, count: int) -> None:
        if count < 1:
            raise ValueError(count)
        if device not in self._buffers:  # if it is, iiod drops the count, and reports success
            self.kernel_blocks[device] = min(count, 64)

    def open(self, client: object, device: str, samples: int, cyclic: bool, channels: int) -> None:
        blocks = 1 if cyclic else self.kernel_blocks.get(device, 1)
        most_channels = self._channels if device == ADC else 1
        if device not in self.status or samples < 2 or channels > most_channels:
            raise ValueError(samples)
        other = self._buffers.get(device)  # iiod makes it anew, for its clients to share
        if (other and (cyclic or other.cyclic)) or self.faults.strikes("busy_opens"):
            raise refusal(errno.EBUSY)
        if 4 * channels * samples > min(MAX_BLOCK_BYTES, _MAX_QUEUE_BYTES // blocks):
            raise refusal(errno.ENOMEM)
        whole = samples - samples % 2  # the DMA moves 8 bytes at a time
        buffer = _Buffer({client, *(other.clients if other else ())}, whole, cyclic, channels)
        if device == ADC:
            # Every block fills at once, and waits however long it takes to be read.
            buffer.filled.extend(np.split(self._receive(blocks * whole, channels), blocks))
        else:
            self.status[DAC] |= _UNDERFLOW
            self._source = "zeros"
            self._radiate()
        self._buffers[device] = buffer

    def push(self, client: object, device: str, payload: bytes) -> None:
        buffer = self.buffer_of(client, device, DAC)
        words = np.frombuffer(payload, "<i2")[: 2 * buffer.samples]
        if not words.size:
            raise ValueError("no samples")
        samples = ((words >> 4) / np.float32(2048)).astype(np.float32).view(np.complex64)
        was_used, buffer.is_used = buffer.is_used, True
        if not buffer.cyclic:  # it is over before anyone can listen
            self.status[DAC] |= _UNDERFLOW
        elif not was_used:
            self._pushed, self._source, self._loops = samples, "buffer", self._loops + 1
            self._radiate()
        else:  # iiod has copied it into the block that plays, before the kernel refuses it
            if not self.faults.drops_second_push:
                self._pushed = np.r_[samples, self._pushed[len(samples) :]][: len(self._pushed)]
                self._radiate()
            raise self._failure(client, device, errno.EBUSY)

    def pull(self, client: object, device: str) -> tuple[bytes, int]:
        """A block, and the number of channels that take turns in it."""
        buffer = self.buffer_of(client, device, ADC)
        if self.faults.strikes("timed_out_reads") or ADC in self._gated:
            raise self._failure(client, device, errno.ETIMEDOUT)
        if buffer.is_used:  # the last block comes back now, and joins the end of the queue
            buffer.filled.append(self._receive(buffer.samples, buffer.channels))
        buffer.is_used = True
        block = buffer.filled.popleft()
        words = np.clip(np.rint(np.ascontiguousarray(block).view(np.float32) * 2048), -2048, 2047)
        return bytes(words.astype("<i2").tobytes()), buffer.channels

    def close(self, client: object, device: str) -> None:
        """A buffer ends with its last client."""
        if buffer := self._buffers.get(device):
            buffer.clients.discard(client)
            if not buffer.clients:
                del self._buffers[device]
                if device == DAC and not self.faults.replays_old_buffer:
                    self._source = "tones"
                    self._radiate()

    def switch_off(self) -> None:
        self._buffers.clear()
        while self._on_air:
            self._air.stop(self._on_air.popitem()[0])

    def buffer_of(self, client: object, device: str, expected: str) -> _Buffer:
        buffer = self._buffers.get(device)
        if device != expected or buffer is None or client not in buffer.clients:
            raise refusal(errno.EBADF)
        return buffer

    def _failure(self, client: object, device: str, code: int) -> OSError:
        if self.transceiver.firmware < 38:  # before 0.25, iiod ends a buffer at any error
            self.close(client, device)
        return refusal(code)

    def _radiate(self) -> None:
        is_off = self.transceiver.number(TX_LO, "powerdown") or self._is_looped_back
        for path in (TX, SECOND_TX)[: self._channels]:
            antenna = replace(self.transceiver.antenna(path), loop=self._loops)
            samples = self._dac_output(path)
            before = self._on_air.get(antenna.name)
            # Silence still leaks the LO, which only the least gain puts far under the noise.
            if is_off or (samples is _SILENCE and antenna.gain_db <= -89.75):
                if self._on_air.pop(antenna.name, None):
                    self._air.stop(antenna.name)
            elif before is None or before[0] != antenna or before[1] is not samples:
                self._air.play(antenna, samples)
                self._on_air[antenna.name] = antenna, samples

    @property
    def _is_looped_back(self) -> bool:
        return self.transceiver.number(PHY_DEBUG, "loopback") == 1

    def _dac_output(self, path: str) -> Samples:
        number, tones = self.transceiver.number, TONES[:4] if path == TX else TONES[4:]
        if self._source == "buffer" and path == TX:
            return _SILENCE if DAC in self._gated else self._pulled(self._pushed)
        if self._source == "zeros" or not any(number(tone, "scale") for tone in tones):
            return _SILENCE
        length, rate_hz = 4096, self.transceiver.antenna(path).sample_rate_hz
        total = np.zeros(length, np.complex64)
        for tone, rail in zip(tones, (1, 1, 1j, 1j), strict=True):
            cycles = round(number(tone, "frequency") / rate_hz * length) * np.arange(length)
            turns = cycles / length + number(tone, "phase") / 360_000
            total += rail * number(tone, "scale") * np.sin(2 * np.pi * turns)
        return total

    def _pulled(self, samples: Samples) -> Samples:
        """Two LOs that are close, and not equal, pull each other: every tone gets sidebands."""
        tx, rx = self.transceiver.antenna(TX), self.transceiver.antenna(RX)
        if not 0 < (apart_hz := abs(tx.carrier_hz - rx.carrier_hz)) < _PULLING_HZ:
            return samples
        beats = round(apart_hz / tx.sample_rate_hz * len(samples))  # whole ones, so that it loops
        beat = phasor(0, beats / len(samples), len(samples))
        return np.asarray(samples * np.exp(1j * _PULLING_RADIANS * beat.imag), np.complex64)

    def _receive(self, count: int, channels: int) -> Samples:
        """(count, channels)."""
        self.status[ADC] |= _OVERFLOW  # by every sample that finds no block waiting
        if self._is_looped_back:
            return np.resize(self._dac_output(TX), (count, 1)).repeat(channels, axis=1)
        if self.transceiver.number(RX_LO, "powerdown"):
            return np.zeros((count, channels), np.complex64)
        transceiver, paths = self.transceiver, (RX, SECOND_RX)[:channels]
        for _ in range(7):  # for the AGC to settle
            antennas = [transceiver.antenna(path) for path in paths]
            rows = np.atleast_2d(self._air.listen(replace(antennas[0], antennas=channels), count))
            for path, antenna, row in zip(paths, antennas, rows, strict=True):
                row *= 10 ** ((antenna.gain_db - antennas[0].gain_db) / 20)  # the air has one gain
                if transceiver.has_automatic_gain(path):
                    level_dbfs = float(10 * np.log10(np.mean(np.abs(row) ** 2) + 1e-9))
                    transceiver.set_rx_gain(path, antenna.gain_db + _AGC_TARGET_DBFS - level_dbfs)
            if antennas == [transceiver.antenna(path) for path in paths]:
                break
        if transceiver.number(RX, "quadrature_tracking_en"):  # blind: it takes E[x²] for imbalance
            swing = rows - rows.mean()
            rows -= swing.conj() * np.mean(swing**2) / (2 * np.var(swing) + 1e-20)
        if self.faults.second_receiver_is_dead:
            rows[1:] = 0
        return rows.T
