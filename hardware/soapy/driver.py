"""The SoapySDR driver. It has no timed start, and tunes only the direction that it is there for."""

import functools
import math
from typing import Any

import numpy as np

from common.arrays import Samples
from common.errors import RadioError, events, log, plain
from hardware import radio
from hardware.driver_checks import SETTLE_S, Span, too_few_antennas
from hardware.opening import arguments_of, opened_in_turn
from hardware.radio import Capture, RadioChoice, RadioInfo
from hardware.soapy.gains import gain_span, set_rx_gain, set_tx_gain
from hardware.soapy.streams import RX, TX, SoapyFeeder, receive
from hardware.vendor_libraries import load_soapy

_IDENTIFIERS = ("serial", "addr", "hostname", "uri", "remote")
_EXAMPLE = "driver=rtlsdr,serial=NUMBER or driver=hackrf,serial=NUMBER"


def open_soapy(choice: RadioChoice) -> radio.Radio:
    """Without a driver, SoapySDR would search with every module, some of them on the network."""
    arguments = arguments_of(choice.address, "SoapySDR radio", _EXAMPLE, ("driver",), _IDENTIFIERS)
    if arguments["driver"] == "remote":  # without a host, this module asks the whole network
        arguments_of(choice.address, "host", "driver=remote,remote=HOST,…", ("remote",))
    soapy = load_soapy()
    _take_over_log(soapy)
    try:
        device = opened_in_turn(lambda: soapy.Device(arguments), choice.deadline_s)
    except RuntimeError as error:
        if not str(error).endswith("make() no match"):
            raise
        driver = plain(arguments["driver"])
        raise RadioError(
            f"SoapySDR has no module for the driver {driver!r}.",
            f"Check the name. On Debian or Ubuntu, run: sudo apt install soapysdr-module-{driver}",
        ) from None
    try:
        if device.getDriverKey() == "HackRF":  # its module crashes as it logs a failed setting
            soapy.setLogLevel(soapy.SOAPY_SDR_CRITICAL)
        kind = SoapyTransceiver if device.getNumChannels(TX) else SoapyReceiver
        return kind(device, arguments, choice)
    except BaseException:
        device.close()
        raise


class SoapyReceiver(radio.Radio, radio.Receives):
    _may_hold_interpreter = False

    def __init__(self, device: Any, arguments: dict[str, str], choice: RadioChoice) -> None:
        self._device, self._choice = device, choice
        self._direction = TX if choice.transmits and device.getNumChannels(TX) else RX
        self._bits = 8 if device.getDriverKey() in ("HackRF", "RTLSDR") else 12  # Python cannot ask
        named = arguments.get("serial", "")
        self._serial = plain(dict(device.getHardwareInfo()).get("serial", named))
        if not self._serial.lower().endswith(named.lower()):  # a module may ignore the argument
            raise RadioError(
                f"SoapySDR opened the radio {self._serial}, not {plain(named)}.",
                "Check the serial number, and that the radio is plugged in.",
            )
        if self._direction == RX and choice.antennas > (fitted := device.getNumChannels(RX)):
            raise too_few_antennas("This radio", fitted, choice.antennas, "it has no more")
        if choice.clock_source in device.listClockSources():  # a HackRF finds its own
            device.setClockSource(choice.clock_source)

    def tune(self, carrier_hz: float, sample_rate_hz: float) -> RadioInfo:
        device, way = self._device, self._direction
        _span(device.getFrequencyRange(way, 0)).floor(carrier_hz, "carrier in Hz")
        _span(device.getSampleRateRange(way, 0)).floor(sample_rate_hz, "sample rate in Hz")
        for channel in range(self._choice.antennas if way == RX else 1):
            device.setSampleRate(way, channel, sample_rate_hz)
            device.setFrequency(way, channel, round(carrier_hz))
            if widths := device.getBandwidthRange(way, channel):
                device.setBandwidth(way, channel, np.clip(sample_rate_hz, *_span(widths).ends))
            if device.hasGainMode(way, channel):
                device.setGainMode(way, channel, False)
        self._carrier_hz, self._rate_hz = carrier_hz, device.getSampleRate(way, 0)
        self._gains = {x: gain_span(device, x) for x in (TX, RX)}
        return RadioInfo(
            self._serial or f"unknown at {self._choice.address}"[:200],
            device.getFrequency(way, 0),
            self._rate_hz,
            self._gains[TX].ends if device.getNumChannels(TX) else None,
            self._gains[RX].ends,
            converter_bits=self._bits,
            firmware=plain(f"{device.getHardwareKey()} {dict(device.getHardwareInfo())}")[:2000],
        )

    def capture(self, count: int, gain_db: float, time_s: float | None = None) -> Capture:
        if self._direction == TX:
            raise RadioError("This radio was opened only to transmit.")
        gain_db = self._gains[RX].floor(gain_db, "receive gain in dB")
        antennas = self._choice.antennas
        steps_db = [[set_rx_gain(self._device, n, gain_db)] for n in range(antennas)]
        taken = receive(self._device, antennas, count, round(SETTLE_S * self._rate_hz))
        # Make up the rest of the gain. One step more lets a clipped sample show as full scale.
        scale = 10 ** ((gain_db - np.array(steps_db)) / 20) * (1 + 2.0 ** (1 - self._bits))
        parts = (taken.samples * scale).astype(np.complex64).view(np.float32)
        rows = np.clip(parts, -1, 1).view(np.complex64)
        return Capture(rows[0] if antennas == 1 else rows, taken.faults)

    def close(self) -> None:
        self._device = None  # its last reference frees it: a call that was given up may have one


class SoapyTransceiver(SoapyReceiver, radio.Transmits, radio.KeepsPhase):
    def __init__(self, device: Any, arguments: dict[str, str], choice: RadioChoice) -> None:
        super().__init__(device, arguments, choice)
        self._feeder = SoapyFeeder(device, choice.deadline_s / 2)
        for channel in range(device.getNumChannels(TX)):  # every stage: a HackRF's amplifier too
            device.setGain(TX, channel, device.getGainRange(TX, channel).minimum())

    def loop(self, samples: Samples, gain_db: float, offset_hz: float) -> None:
        self.mute()
        self._play(samples, gain_db, offset_hz, is_new=True)

    def overwrite_loop(self, samples: Samples, gain_db: float, offset_hz: float) -> None:
        self._turn_down()
        self._play(samples, gain_db, offset_hz, is_new=False)

    def pause_loop(self) -> None:
        self._turn_down()
        self._feeder.overwrite(np.zeros(1, np.complex64))  # the least gain is far from silence

    def mute(self) -> None:
        self._feeder.abort()  # first, since setting the gain may hang
        try:
            self._turn_down()
        finally:
            self._feeder.finish()

    def take_faults(self) -> list[str]:
        return self._feeder.take_faults()

    def close(self) -> None:
        self._feeder.finish()
        self._device = self._feeder.device = None

    def _play(self, samples: Samples, gain_db: float, offset_hz: float, *, is_new: bool) -> None:
        """The gain rises once the old samples are out: to a whole dB, less the samples' scale."""
        step_db = min(math.ceil(gain_db), self._gains[TX].high)
        self._device.setFrequency(TX, 0, round(self._carrier_hz + float(offset_hz)))
        load = self._feeder.loop if is_new else self._feeder.overwrite
        load(samples * np.float32(10 ** ((gain_db - step_db) / 20)))
        set_tx_gain(self._device, step_db)
        if (taken_db := self._device.getGain(TX, 0)) > step_db + 0.5:
            raise RadioError(
                f"This radio took a transmit gain of {taken_db:g} dB for {step_db:g} dB.",
                "Its steps are too coarse to keep a ceiling. Use it as the server's radio.",
            )

    def _turn_down(self) -> None:
        if device := self._device:
            set_tx_gain(device, gain_span(device, TX).low)


@functools.cache  # a second handler would unregister itself along with the first
def _take_over_log(soapy: Any) -> None:
    def on_log(level: int, message: str) -> None:
        write = events.warning if level <= soapy.SOAPY_SDR_ERROR else log.debug
        write("SoapySDR: %s", plain(message))

    soapy.registerLogHandler(on_log)


def _span(ranges: Any) -> Span:
    return Span(min(x.minimum() for x in ranges), 0, max(x.maximum() for x in ranges))
