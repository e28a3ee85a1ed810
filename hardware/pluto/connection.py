"""One connection to a Pluto, through pyadi-iio. Any call here may hang: see hardware/guard.py."""

import contextlib
import errno
import re
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from common.arrays import Samples
from common.errors import RadioError, plain
from hardware.driver_checks import SETTLE_S, Span, too_few_antennas
from hardware.pluto import found_settings as places
from hardware.pluto.found_settings import Place, Values, present, put_back, without
from hardware.radio import Capture, RadioInfo
from hardware.vendor_libraries import load_iio

T = TypeVar("T")

AIR_CLOCK = "airmeans_clock_s"  # only a virtual Pluto has this attribute
MAX_BUFFER_SAMPLES = 2**22
TX_GAINS_DB = Span(-89.75, 0.25, 0)  # the chip's: old firmware advertises 0 to 89750
_BITS = 12
_FULL_SCALE = 2 ** (_BITS - 1)
_SAMPLE_RATES_HZ = Span(521e3, 1, 61.44e6)
_STATUS_REGISTER, _UNDERFLOW = 0x80000088, 1
_PARKING_HZ = 50_000_000  # from the carrier to an idle receive LO, which would pull the other
_SOURCE_REGISTER, _FROM_TONES = 0x80000418, 0
_USUAL_KERNEL_BLOCKS = 4  # libiio's default; the count cannot be read
_BUSY_TRIES, _BUSY_PAUSE_S = 20, 0.025
_SECOND_ANTENNA = (
    "a Pluto of revision C or D has two once you log in to it, run `fw_setenv compatible ad9361` "
    "and `fw_setenv mode 2r2t`, and reboot it"
)


class PlutoConnection:
    """Connecting changes nothing on the radio."""

    def __init__(self, uri: str, timeout_s: float, antennas: int, transmits: bool) -> None:
        iio, adi = load_iio()
        # Given the URI itself, pyadi-iio would call every failure "No device found".
        self.context = context = iio.Context(uri)
        if not all(context.find_device(name) for name in places.DEVICES):
            raise RadioError(f"The device at {uri} is not a Pluto.", "Check the address.")
        if antennas > (fitted := len(present(context, places.RX_GAINS))):
            raise too_few_antennas(f"The Pluto at {uri}", fitted, antennas, _SECOND_ANTENNA)
        self._antennas, self._transmits = antennas, transmits
        kinds = (adi.ad9361, adi.Pluto) if antennas == 2 else (adi.Pluto,)
        # `tx()` would switch off each tone, with a request each. A new buffer displaces them all.
        self._sdr = type("Pluto", kinds, {"disable_dds": lambda _: None})(context)
        self._sdr.tx_cyclic_buffer = True
        self.model = plain(context.attrs.get("hw_model", ""))
        # Some units have a blank serial, and must not pass for each other.
        self.serial = plain(context.attrs.get("hw_serial", "").strip()) or f"unknown at {uri}"
        self._firmware = f"{self.model}, {plain(context.attrs.get('fw_version', '?'))}"
        self.keeps_phase = context.version[:2] >= (0, 25)  # an older iiod ends a refused loop
        self._registers = self._sdr._txdac.debug_attrs.get("direct_reg_access")  # needs debugfs
        self._base_timeout_s, self._timeout_s = timeout_s, 0.0
        self._allow_for(0)
        self._written: dict[str, float] = {}
        self._looping = self._is_overwritten = self._is_paused = False
        self._falls_back_to_tones: bool | None = None

    def take_over(self) -> None:
        """Silence whatever an earlier program left on."""
        self.silence()
        self._write(places.TONE_SCALES, 0)  # the DAC falls back to these tones, also after a kill
        self._power_tx_lo(self._transmits)  # it would leak beside a receiver
        self._open_tdd_gates()

    def hand_back(self, found: Values) -> None:
        self.silence()
        if tuning := {place: found[place] for place in places.TUNING if place in found}:
            with self._recalibrating():
                put_back(self._sdr, tuning)
        put_back(self._sdr, without(found, places.TUNING))
        self._sdr._rxadc.set_kernel_buffers_count(_USUAL_KERNEL_BLOCKS)

    def tune(self, carrier_hz: float, sample_rate_hz: float) -> RadioInfo:
        sdr = self._sdr
        carriers_hz = self._span("altvoltage0", "frequency", True)
        lo_hz = int(carriers_hz.floor(carrier_hz, "carrier in Hz"))
        has_room_above = lo_hz + _PARKING_HZ <= carriers_hz.high
        self._parked_hz = lo_hz + (_PARKING_HZ if has_room_above else -_PARKING_HZ)
        rate_hz = int(_SAMPLE_RATES_HZ.floor(sample_rate_hz, "sample rate in Hz"))
        self._written.clear()
        if self._transmits:
            self._span("altvoltage1", "frequency", True).floor(carrier_hz, "carrier in Hz")
            self._set("tx_lo", lo_hz)
        self._write([(places.PHY, "debug", "loopback")], 0)
        with self._recalibrating():
            sdr.sample_rate = rate_hz
            sdr.rx_dec8_filter_en = sdr.tx_int8_filter_en = False
            sdr.rx_rf_bandwidth = sdr.tx_rf_bandwidth = min(rate_hz, 40_000_000)
        self._set("rx_lo", lo_hz)
        # The quadrature loop is blind, and would take a repeated waveform for imbalance.
        self._write(places.TRACKING[:1], 0)
        self._write(places.TRACKING[1:], 1)
        self._write(places.GAIN_MODES[: self._antennas], "manual")
        sdr._rxadc.set_kernel_buffers_count(1)
        self._carrier_hz, self._sample_rate_hz = lo_hz, float(sdr.sample_rate)
        self._rx_gains = self._span("voltage0", "hardwaregain", False)  # depends on the band
        gains_db = TX_GAINS_DB.ends, self._rx_gains.ends
        tuning = float(sdr.rx_lo), self._sample_rate_hz
        return RadioInfo(self.serial, *tuning, *gains_db, "none", _BITS, self._firmware)

    def loop(self, samples: Samples, gain_db: float, offset_hz: float) -> None:
        """The link must be muted, and `samples` within full scale."""
        gain_db = TX_GAINS_DB.floor(gain_db, "transmit gain in dB")
        words = _words(samples)
        self._set("rx_lo", self._parked_hz)
        self._set("tx_lo", round(self._carrier_hz + float(offset_hz)))
        _when_free(lambda: self._sdr.tx(words.astype(np.float32).view(np.complex64)))
        self._sdr.tx_hardwaregain_chan0 = gain_db
        time.sleep(SETTLE_S)
        self._clear_underflow()  # the DAC starved until the samples came
        self._looping, self._is_overwritten = True, False

    def overwrite(self, samples: Samples, gain_db: float, offset_hz: float) -> None:
        """iiod copies a second push into the block that plays, and only then refuses it."""
        if not self._looping:  # the connection is new, and the frame's pilots will show that
            return self.loop(samples, gain_db, offset_hz)
        gain_db = TX_GAINS_DB.floor(gain_db, "transmit gain in dB")
        self._sdr._txbuf.write(bytearray(_words(samples)))
        try:
            self._sdr._txbuf.push()
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
        self._is_overwritten = True
        self._end_pause()
        self._set("tx_lo", round(self._carrier_hz + float(offset_hz)))
        self._sdr.tx_hardwaregain_chan0 = gain_db
        return time.sleep(SETTLE_S)

    def pause(self) -> None:
        """Without its LO nothing leaves the transmitter, while its DMA loops on."""
        self._sdr.tx_hardwaregain_chan0, self._is_paused = TX_GAINS_DB.low, True
        self._power_tx_lo(False)

    def underflowed(self) -> bool:
        """Not asked of a frame, whose pilots show any gap."""
        asked = self._looping and not self._is_overwritten and self._registers
        # Clearing has selected the register, which saves a request here.
        if raised := bool(asked and int(self._registers.value, 0) & _UNDERFLOW):
            self._clear_underflow()
        return raised

    def bench_clock_s(self) -> float:
        clock = self._sdr._ctrl.debug_attrs.get(AIR_CLOCK)
        return float(clock.value) if clock else time.monotonic()

    def mute(self) -> None:
        """End this connection's own loop, in as few requests as will do."""
        if not self._looping:
            self.silence()
            return
        self._looping = False
        self._sdr.tx_hardwaregain_chan0 = TX_GAINS_DB.low  # first: the next step is not silence
        self._sdr.tx_destroy_buffer()
        if self._falls_back_to_tones is None:  # which are zero. Other kernels replay old data
            source = self._sdr._txdac.reg_read(_SOURCE_REGISTER) if self._registers else None
            self._falls_back_to_tones = source == _FROM_TONES
        if not self._falls_back_to_tones:
            self._write([places.TONES_ARE_ON], 0)
        self._end_pause()

    def silence(self) -> None:
        """Mute every transmitter, whoever started it."""
        self._looping = False
        self._write(places.TX_GAINS, TX_GAINS_DB.low)
        self._sdr.tx_destroy_buffer()
        self._write([places.TONES_ARE_ON], 0)
        self._end_pause()

    def capture(self, count: int, gain_db: float) -> Capture:
        """One block has no gap. The overflow flag tells nothing: it rises once that is full."""
        _check_length(count, self._antennas)
        self._set("rx_lo", self._carrier_hz)
        gain_db = self._rx_gains.floor(gain_db, "receive gain in dB")
        for channel in range(self._antennas):
            self._set(f"rx_hardwaregain_chan{channel}", gain_db)
        self._allow_for(count / self._sample_rate_hz)
        self._sdr.rx_buffer_size = int(count + count % 2)
        words = np.asarray(_when_free(self._sdr.rx))
        self._sdr.rx_destroy_buffer()  # kept, it would hold old samples at the next capture
        faults = ("short",) if words.shape[-1] < count else ()
        return Capture((words[..., :count] / _FULL_SCALE).astype(np.complex64), faults)

    def release(self) -> None:
        """Let go without a word to the radio, which may be gone."""
        for buffer in (self._sdr._txbuf, self._sdr._rxbuf):
            if buffer is not None:
                buffer.cancel()
        # Buffers go before their context, or Python crashes.
        self._sdr.tx_destroy_buffer()
        self._sdr.rx_destroy_buffer()

    def _open_tdd_gates(self) -> None:
        """An idle TDD engine holds both DMAs as it last latched them, which cannot be read."""
        tdd = self.context.find_device(places.TDD)
        firmware = re.match(r"v0\.(\d+)", self.context.attrs.get("fw_version", ""))
        if not (tdd and firmware):
            return
        found = places.read(self.context, places.GATES)
        tdd.attrs["enable"].value = "0"
        self._write(places.GATES[:1], 1)
        self._write(places.GATES[1:], int(int(firmware[1]) > 38))  # in v0.38 it is a reset
        for state in "10":
            tdd.attrs["enable"].value = state
        put_back(self._sdr, found)

    def _clear_underflow(self) -> None:
        if self._registers:
            self._registers.value = f"{_STATUS_REGISTER:#x} {_UNDERFLOW:#x}"

    @contextlib.contextmanager
    def _recalibrating(self) -> Iterator[None]:
        """A new rate or bandwidth sends a calibration tone, even if the transmit LO is down."""
        phy = self._sdr._ctrl.attrs
        is_listener_on_auto = not self._transmits and phy["calib_mode"].value == "auto"
        spares_tone = is_listener_on_auto and "manual_tx_quad" in phy["calib_mode_available"].value
        if spares_tone:
            phy["calib_mode"].value = "manual_tx_quad"
        try:
            yield
        finally:
            if spares_tone:
                phy["calib_mode"].value = "auto"

    def _write(self, where: list[Place], value: object) -> None:
        for found in present(self.context, where).values():
            found.value = str(value)

    def _set(self, setting: str, value: float) -> None:
        if self._written.get(setting) != value:
            setattr(self._sdr, setting, value)
            self._written[setting] = value

    def _end_pause(self) -> None:
        if self._is_paused:
            self._power_tx_lo(True)
            self._is_paused = False

    def _power_tx_lo(self, on: bool) -> None:
        self._write([places.TX_LO_IS_DOWN], int(not on))

    def _allow_for(self, duration_s: float) -> None:
        timeout_s = max(self._base_timeout_s, 4 * duration_s)  # the radio waits half of this
        if timeout_s != self._timeout_s:
            self._sdr.ctx.set_timeout(round(1000 * timeout_s))
            self._timeout_s = timeout_s

    def _span(self, channel: str, setting: str, output: bool) -> Span:
        text = self._sdr._ctrl.find_channel(channel, output).attrs[f"{setting}_available"].value
        return Span(*map(float, text.strip("[] \n").split()))


def _words(samples: Samples) -> NDArray[np.int16]:
    """I and Q in turn, for an even number of samples. The DAC takes the top 12 bits of 16."""
    samples = np.tile(samples, 1 + len(samples) % 2)
    _check_length(len(samples))
    steps = np.minimum(np.rint(samples.view(np.float32) * _FULL_SCALE), _FULL_SCALE - 1)
    return np.asarray(steps * 16, "<i2")


def _check_length(count: int, channels: int = 1) -> None:
    if not 0 < count <= (most := MAX_BUFFER_SAMPLES // channels):
        raise RadioError(
            f"A Pluto's buffer holds 1 to {most} samples, not {count}.",
            "Lower radio.periods or radio.fft_size.",
        )


def _when_free(action: Callable[[], T]) -> T:
    """A buffer stays busy for a moment after it is destroyed."""
    for _ in range(_BUSY_TRIES):
        try:
            return action()
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
            time.sleep(_BUSY_PAUSE_S)
    return action()
