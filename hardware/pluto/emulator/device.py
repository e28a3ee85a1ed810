"""The virtual Pluto's buffers and converters: what reaches the air, and what comes from it."""

import errno
from collections import deque
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from common.arrays import Samples
from hardware.air.port import AirPort, Antenna
from hardware.pluto.emulator.description import ADC, DAC, PHY_DEBUG, RX_LO, TONES, TX_LO
from hardware.pluto.emulator.transceiver import Transceiver, refusal

MAX_BLOCK_BYTES = 2**24
_MAX_QUEUE_BYTES = 2**26
_STATUS_REGISTER, _UNDERFLOW, _OVERFLOW = 0x80000088, 1, 4
_SILENCE = np.zeros(1024, np.complex64)
_AGC_TARGET_DBFS = -15.0


@dataclass
class Faults:
    """Trouble on request. Each count falls by one when it strikes."""

    busy_opens: int = 0
    short_reads: int = 0
    timed_out_reads: int = 0
    overflows: int = 0
    endless_reads: bool = False  # the reply never ends, so that libiio's timeout never fires
    replays_old_buffer: bool = False  # what some kernels do in place of the tones
    flags_full_queue: bool = True  # the FPGA calls it overflow whenever no block is free

    def strikes(self, fault: str) -> bool:
        left: int = getattr(self, fault)
        setattr(self, fault, max(left - 1, 0))
        return left > 0


@dataclass
class _Buffer:
    client: object
    samples: int
    cyclic: bool
    pushed: bool = False
    filled: deque[Samples] = field(default_factory=deque)
    has_lent_a_block: bool = False


class Device:
    """Not thread-safe. It stays off the air until something is first written to it."""

    def __init__(self, air: AirPort, name: str) -> None:
        self._air, self._name = air, name
        self.transceiver = Transceiver(name)
        self.faults = Faults()
        self.status = {DAC: 0, ADC: 0}
        self._register = {DAC: 0, ADC: 0}
        self._kernel_blocks = {DAC: 4, ADC: 4}
        self._buffers: dict[str, _Buffer] = {}
        self._source: Literal["tones", "zeros", "buffer"] = "tones"
        self._pushed = _SILENCE
        self._on_air: tuple[Antenna, Samples] | None = None

    def read(self, owner: str, name: str) -> str:
        if name == "direct_reg_access" and name in self.transceiver.attributes[owner]:
            device = owner.split()[0]
            return hex(self.status[device] if self._register[device] == _STATUS_REGISTER else 0)
        return self.transceiver.read(owner, name)

    def write(self, owner: str, name: str, text: str) -> None:
        if name == "direct_reg_access" and name in self.transceiver.attributes[owner]:
            device = owner.split()[0]
            self._register[device], *value = (int(word, 0) for word in text.split())
            if value and self._register[device] == _STATUS_REGISTER:
                self.status[device] &= ~value[0]
            return
        self.transceiver.write(owner, name, text)
        if name == "raw":  # one switch for the whole DAC, even while a buffer plays
            self._source = "tones" if int(text) else "zeros"
        self._radiate()

    def set_kernel_blocks(self, device: str, count: int) -> None:
        if device not in self._kernel_blocks or not 1 <= count <= 64:
            raise ValueError(count)
        if device in self._buffers:
            raise refusal(errno.EBUSY)
        self._kernel_blocks[device] = count

    def open(self, client: object, device: str, samples: int, cyclic: bool) -> None:
        blocks = 1 if cyclic else self._kernel_blocks[device]
        if device not in self.status or samples < 2:
            raise ValueError(samples)
        if device in self._buffers or self.faults.strikes("busy_opens"):
            raise refusal(errno.EBUSY)
        if 4 * samples > min(MAX_BLOCK_BYTES, _MAX_QUEUE_BYTES // blocks):
            raise refusal(errno.ENOMEM)
        buffer = _Buffer(client, samples - samples % 2, cyclic)  # the DMA moves 8 bytes at a time
        if device == ADC:
            # Every block fills at once, and waits however long it takes to be read.
            buffer.filled.extend(np.split(self._receive(blocks * buffer.samples), blocks))
        else:
            self.status[DAC] |= _UNDERFLOW
            self._source = "zeros"
            self._radiate()
        self._buffers[device] = buffer

    def push(self, client: object, device: str, payload: bytes) -> None:
        buffer = self._buffer_of(client, device, DAC)
        if buffer.pushed and buffer.cyclic:
            raise refusal(errno.EBUSY)
        words = np.frombuffer(payload, "<i2")[: 2 * buffer.samples]
        if not words.size:
            raise ValueError("no samples")
        buffer.pushed = True
        if buffer.cyclic:
            self._pushed = ((words >> 4) / np.float32(2048)).astype(np.float32).view(np.complex64)
            self._source = "buffer"
            self._radiate()
        else:  # it is over before anyone can listen
            self.status[DAC] |= _UNDERFLOW

    def pull(self, client: object, device: str) -> bytes:
        buffer = self._buffer_of(client, device, ADC)
        if self.faults.strikes("timed_out_reads"):
            raise refusal(errno.ETIMEDOUT)
        if buffer.has_lent_a_block:  # it comes back now, and joins the end of the queue
            buffer.filled.append(self._receive(buffer.samples))
        buffer.has_lent_a_block = True
        block = buffer.filled.popleft()
        if self.faults.strikes("short_reads"):
            block = block[: len(block) // 2]
        words = np.clip(np.rint(np.ascontiguousarray(block).view(np.float32) * 2048), -2048, 2047)
        return bytes(words.astype("<i2").tobytes())

    def close(self, client: object) -> None:
        """Destroy this client's buffers."""
        for device in [key for key, buffer in self._buffers.items() if buffer.client is client]:
            del self._buffers[device]
            if device == DAC and not self.faults.replays_old_buffer:
                self._source = "tones"
                self._radiate()

    def switch_off(self) -> None:
        self._buffers.clear()
        if self._on_air is not None:
            self._on_air = None
            self._air.stop(self._name)

    def _buffer_of(self, client: object, device: str, expected: str) -> _Buffer:
        buffer = self._buffers.get(device)
        if device != expected or buffer is None or buffer.client is not client:
            raise refusal(errno.EBADF)
        return buffer

    def _radiate(self) -> None:
        antenna, samples = self.transceiver.antenna(DAC), self._dac_output()
        # Silence still leaks the LO, which only the least gain puts far under the noise.
        inaudible = samples is _SILENCE and antenna.gain_db <= -89.75
        if inaudible or self.transceiver.number(TX_LO, "powerdown") or self._is_looped_back:
            if self._on_air is not None:
                self._air.stop(self._name)
            self._on_air = None
        elif self._on_air is None or self._on_air[0] != antenna or self._on_air[1] is not samples:
            self._air.play(antenna, samples)
            self._on_air = antenna, samples

    @property
    def _is_looped_back(self) -> bool:
        return self.transceiver.number(PHY_DEBUG, "loopback") == 1

    def _dac_output(self) -> Samples:
        number = self.transceiver.number
        if self._source == "buffer":
            return self._pushed
        if self._source == "zeros" or not any(number(tone, "scale") for tone in TONES):
            return _SILENCE
        length, rate_hz = 4096, self.transceiver.antenna(DAC).sample_rate_hz
        total = np.zeros(length, np.complex64)
        for tone, rail in zip(TONES, (1, 1, 1j, 1j), strict=True):
            cycles = round(number(tone, "frequency") / rate_hz * length) * np.arange(length)
            turns = cycles / length + number(tone, "phase") / 360_000
            total += rail * number(tone, "scale") * np.sin(2 * np.pi * turns)
        return total

    def _receive(self, count: int) -> Samples:
        if self.faults.strikes("overflows") or self.faults.flags_full_queue:
            self.status[ADC] |= _OVERFLOW
        if self._is_looped_back:
            return np.resize(self._dac_output(), count)
        if self.transceiver.number(RX_LO, "powerdown"):
            return np.zeros(count, np.complex64)
        samples = self._air.listen(self.transceiver.antenna(ADC), count)
        for _ in range(6 if self.transceiver.has_automatic_gain else 0):
            gain_db = self.transceiver.antenna(ADC).gain_db
            level_dbfs = 10 * np.log10(np.mean(np.abs(samples) ** 2) + 1e-9)
            self.transceiver.set_rx_gain(gain_db + _AGC_TARGET_DBFS - float(level_dbfs))
            if self.transceiver.antenna(ADC).gain_db == gain_db:
                break
            samples = self._air.listen(self.transceiver.antenna(ADC), count)
        return samples
