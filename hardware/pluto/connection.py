"""One connection to a Pluto, through pyadi-iio. Any call here may hang: see driver.py."""

import errno
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from common.arrays import Samples
from common.errors import RadioError, plain
from hardware.driver_checks import SETTLE_S, Span
from hardware.radio import Capture, RadioInfo
from hardware.vendor_libraries import load_iio

T = TypeVar("T")

MAX_BUFFER_SAMPLES = 2**22
_FULL_SCALE = 2048  # of the 12-bit converters
_MUTED_DB = -89.75
_SAMPLE_RATES_HZ = Span(521e3, 1, 61.44e6)
_STATUS_REGISTER, _UNDERFLOW, _OVERFLOW = 0x80000088, 1, 4
_BUSY_TRIES, _BUSY_PAUSE_S = 20, 0.025
_DEVICES = ("ad9361-phy", "cf-ad9361-lpc", "cf-ad9361-dds-core-lpc")


class PlutoConnection:
    """Connecting changes nothing on the radio."""

    def __init__(self, uri: str, timeout_s: float) -> None:
        iio, adi = load_iio()
        # Given the URI itself, pyadi-iio would call every failure "No device found".
        context = iio.Context(uri)
        if not all(context.find_device(name) for name in _DEVICES):
            raise RadioError(f"The device at {uri} is not a Pluto.", "Check the address.")
        self._sdr = adi.Pluto(context)
        self._sdr.tx_cyclic_buffer = True
        self.model = plain(context.attrs.get("hw_model", ""))
        # Some units have a blank serial, and must not pass for each other.
        self.serial = plain(context.attrs.get("hw_serial", "").strip()) or f"unknown at {uri}"
        self._tx_lo = self._sdr._ctrl.find_channel("altvoltage1", True)
        self._base_timeout_s, self._timeout_s = timeout_s, 0.0
        self._allow_for(0)
        self._written: dict[str, float] = {}
        self._looping = self._flags_every_capture = False

    def take_over(self) -> None:
        """Silence whatever an earlier program left on."""
        self.mute()
        # If this process is killed, the DAC falls back to these tones.
        self._sdr.dds_scales = [0] * 4

    def tune(self, carrier_hz: float, sample_rate_hz: float) -> RadioInfo:
        sdr = self._sdr
        lo_hz = self._span("altvoltage1", "frequency", True).floor(carrier_hz, "carrier in Hz")
        rate_hz = int(_SAMPLE_RATES_HZ.floor(sample_rate_hz, "sample rate in Hz"))
        self._written.clear()
        self._set("tx_lo", int(lo_hz))
        self._power_tx_lo(True)  # a change of rate calibrates the transmitter
        if "loopback" in sdr._ctrl.debug_attrs:
            sdr.loopback = 0
        sdr.sample_rate = rate_hz
        sdr.rx_dec8_filter_en = sdr.tx_int8_filter_en = False
        sdr.rx_rf_bandwidth = sdr.tx_rf_bandwidth = min(rate_hz, 40_000_000)
        sdr.rx_lo = int(lo_hz)
        sdr.gain_control_mode_chan0 = "manual"
        _when_free(lambda: sdr._rxadc.set_kernel_buffers_count(1))
        self._carrier_hz, self._sample_rate_hz = lo_hz, float(sdr.sample_rate)
        self._tx_gains = self._span("voltage0", "hardwaregain", True)
        self._rx_gains = self._span("voltage0", "hardwaregain", False)  # depends on the band
        return RadioInfo(
            self.serial,
            float(sdr.rx_lo),
            self._sample_rate_hz,
            self._tx_gains.ends,
            self._rx_gains.ends,
            "none",
        )

    def loop(self, samples: Samples, gain_db: float, offset_hz: float) -> None:
        """The link must be muted, and `samples` within full scale."""
        gain_db = self._tx_gains.floor(gain_db, "transmit gain in dB")
        if len(samples) % 2:
            samples = np.tile(samples, 2)
        _check_length(len(samples))
        steps = np.minimum(np.rint(samples.view(np.float32) * _FULL_SCALE), _FULL_SCALE - 1)
        words = (steps * 16).view(np.complex64)  # the DAC takes the top 12 bits of 16
        self._set("tx_lo", round(self._carrier_hz + float(offset_hz)))
        self._power_tx_lo(True)  # any other program that opened this radio powered it down
        _when_free(lambda: self._sdr.tx(words))
        self._sdr.tx_hardwaregain_chan0 = gain_db
        time.sleep(SETTLE_S)
        _take_flag(self._sdr._txdac, _UNDERFLOW)  # the DAC starved until the samples came
        self._looping = True

    def underflowed(self) -> bool:
        return self._looping and _take_flag(self._sdr._txdac, _UNDERFLOW)

    def mute(self) -> None:
        self._looping = False
        self._sdr.tx_hardwaregain_chan0 = _MUTED_DB  # first: the next step does not bring silence
        self._sdr.tx_destroy_buffer()
        self._sdr.disable_dds()

    def power_down(self) -> None:
        self.mute()
        self._power_tx_lo(False)

    def capture(self, count: int, gain_db: float) -> Capture:
        _check_length(count)
        self._set("rx_hardwaregain_chan0", self._rx_gains.floor(gain_db, "receive gain in dB"))
        self._allow_for(count / self._sample_rate_hz)
        words, flagged = self._one_block(count + count % 2)
        # The FPGA also flags the samples that it drops once our block is full. So the flag
        # means a gap only on a radio that can deliver a block without it.
        if not flagged:
            self._flags_every_capture = False
        elif not self._flags_every_capture:
            self._flags_every_capture = self._one_block(1024)[1]
        faults = ["overflow"] if flagged and not self._flags_every_capture else []
        if len(words) < count:
            faults.append("short")
        return Capture((words[:count] / _FULL_SCALE).astype(np.complex64), tuple(faults))

    def release(self) -> None:
        """Let go without a word to the radio, which may be gone."""
        for buffer in (self._sdr._txbuf, self._sdr._rxbuf):
            if buffer is not None:
                buffer.cancel()
        # Buffers go before their context, or Python crashes.
        self._sdr.tx_destroy_buffer()
        self._sdr.rx_destroy_buffer()

    def _one_block(self, count: int) -> tuple[Any, bool]:
        """A buffer of its own for each capture: an older one holds older samples."""
        _take_flag(self._sdr._rxadc, _OVERFLOW)
        self._sdr.rx_buffer_size = int(count)
        words = _when_free(self._sdr.rx)
        flagged = _take_flag(self._sdr._rxadc, _OVERFLOW)
        self._sdr.rx_destroy_buffer()
        return words, flagged

    def _set(self, setting: str, value: float) -> None:
        if self._written.get(setting) != value:
            setattr(self._sdr, setting, value)
            self._written[setting] = value

    def _power_tx_lo(self, on: bool) -> None:
        self._tx_lo.attrs["powerdown"].value = "0" if on else "1"

    def _allow_for(self, duration_s: float) -> None:
        timeout_s = max(self._base_timeout_s, 4 * duration_s)  # the radio waits half of this
        if timeout_s != self._timeout_s:
            self._sdr.ctx.set_timeout(round(1000 * timeout_s))
            self._timeout_s = timeout_s

    def _span(self, channel: str, setting: str, output: bool) -> Span:
        text = self._sdr._ctrl.find_channel(channel, output).attrs[f"{setting}_available"].value
        return Span(*map(float, text.strip("[] \n").split()))


def _check_length(count: int) -> None:
    if not 0 < count <= MAX_BUFFER_SAMPLES:
        raise RadioError(
            f"A Pluto's buffer holds 1 to {MAX_BUFFER_SAMPLES} samples, not {count}.",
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


def _take_flag(device: Any, flag: int) -> bool:
    if "direct_reg_access" not in device.debug_attrs:  # firmware without debugfs
        return False
    raised = bool(device.reg_read(_STATUS_REGISTER) & flag)
    if raised:
        device.reg_write(_STATUS_REGISTER, flag)
    return raised
