"""The USRP driver, through UHD."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from common.arrays import Samples
from common.errors import RadioError, plain
from common.settings.experiment import Source
from hardware import radio
from hardware.driver_checks import MAX_LEAD_S, TUNING_TOLERANCE_HZ, Span, too_few_antennas
from hardware.opening import arguments_of, opened_in_turn
from hardware.radio import Capture, RadioChoice, RadioInfo
from hardware.usrp.streams import UsrpFeeder, open_stream, receive

_POLL_S = 0.01
_PPS_WAIT_S = 1.5
_JOINT_LEAD_S = 0.05  # UHD starts several channels together only at a set time
_WITH_14_BITS = ("usrp2", "n2", "n3", "x3")  # UHD cannot be asked. The others have at least 12
_IDENTIFIERS = ("serial", "addr", "name", "resource")
_EXAMPLE = "serial=NUMBER, addr=IP, name=NAME or resource=RIO0"
_SEND_FRAMES = "64"  # 65 ms at 2 MS/s. With UHD's 16, a busy PC starves a B200


def checked_usrp_address(address: str | None) -> dict[str, str]:
    return arguments_of(address, "USRP", _EXAMPLE, _IDENTIFIERS)


class UsrpRadio(radio.Radio, radio.Transmits, radio.Receives, radio.Timed, radio.KeepsPhase):
    """Sends on channel 0, and uses UHD's default antennas: TX/RX to send and RX2 to receive."""

    def __init__(self, arguments: dict[str, str], uhd: Any, choice: RadioChoice) -> None:
        """`uhd` is UHD's module, or the stand-in for it."""
        self._uhd, self._patience_s = uhd, choice.deadline_s / 2
        self._channels, self._transmits = list(range(choice.antennas)), choice.transmits
        if not {"addr", "resource"} & set(arguments):  # it may be on USB
            arguments.setdefault("num_send_frames", _SEND_FRAMES)
        self._send_frames = int(arguments.get("num_send_frames", _SEND_FRAMES))
        address = ",".join(f"{key}={value}" for key, value in arguments.items() if key)
        self._usrp = opened_in_turn(lambda: uhd.usrp.MultiUSRP(address), choice.deadline_s)
        self._feeder: UsrpFeeder | None = None
        self._asked_rate_hz = 0.0
        self._rx_stream: Any = None
        self._written: dict[str, float] = {}
        self._turn_all_down()
        if choice.antennas > (fitted := self._usrp.get_rx_num_channels()):
            raise too_few_antennas("This USRP", fitted, choice.antennas, "a B210 has two")
        self._select_sources(choice.clock_source, choice.time_source)

    def _select_sources(self, clock_source: Source, time_source: Source) -> None:
        usrp = self._usrp
        for key, source, offered, select in (
            ("clock_source", clock_source, usrp.get_clock_sources(0), usrp.set_clock_source),
            ("time_source", time_source, usrp.get_time_sources(0), usrp.set_time_source),
        ):
            if source in offered:
                select(source)
            elif source != "internal":  # some models have no name for their own time
                raise RadioError(
                    f"This USRP has no {source} {key.replace('_', ' ')}.",
                    f"Set radio.{key} to one of: {plain(', '.join(offered))}.",
                )
        self._has_pps = time_source != "internal"
        if clock_source != "internal" and "ref_locked" in usrp.get_mboard_sensor_names(0):
            self._await_lock(
                lambda: usrp.get_mboard_sensor("ref_locked", 0),
                f"The USRP did not lock to its {clock_source} reference.",
                "Check the 10 MHz cable and its level, or set radio.clock_source to internal.",
            )

    def tune(self, carrier_hz: float, sample_rate_hz: float) -> RadioInfo:
        usrp = self._usrp
        if self._feeder is not None:
            self._feeder.finish()
        self._feeder = None  # a channel has one stream at a time
        self._written.clear()
        if sample_rate_hz != self._asked_rate_hz:  # any may move the master clock, and the time
            self._rx_stream, self._asked_rate_hz = None, 0.0
            usrp.set_tx_rate(float(sample_rate_hz))
            usrp.set_rx_rate(float(sample_rate_hz))
            # Before the rates are read: a stream of two channels lowers a B210's master clock.
            self._rx_stream = open_stream(self._uhd, usrp.get_rx_stream, self._channels)
            self._asked_rate_hz = sample_rate_hz
        self._carrier_hz, self._rate_hz = float(carrier_hz), float(usrp.get_rx_rate())
        # The LO leaks, so it goes outside the band, as far as the master clock leaves room.
        room_hz = (usrp.get_master_clock_rate() - self._rate_hz) / 2
        self._lo_offset_hz = max(min(0.75 * self._rate_hz, room_hz), 0)
        self._bandwidth_hz = self._rate_hz + 2 * self._lo_offset_hz  # the widest lets neighbours in
        for channel in self._channels:
            request = self._uhd.types.TuneRequest(self._carrier_hz, -self._lo_offset_hz)
            usrp.set_rx_freq(request, channel)
            _check_frequency(usrp.get_rx_freq(channel), self._carrier_hz)
            usrp.set_rx_bandwidth(usrp.get_rx_bandwidth_range().clip(self._bandwidth_hz), channel)
        self._await_lo(usrp.get_rx_sensor_names(), usrp.get_rx_sensor)
        self._rx_gains = _span(usrp.get_rx_gain_range())
        if self._transmits:  # a stream powers the feeder, and a B210 refuses one beside two
            self._tune_transmitter()
        board = usrp.get_usrp_rx_info()
        return RadioInfo(
            plain(board["mboard_serial"]),
            float(usrp.get_rx_freq()),
            self._rate_hz,
            self._tx_gains.ends,
            self._rx_gains.ends,
            "pps" if self._has_pps else "none",
            14 if board["mboard_id"].lower().startswith(_WITH_14_BITS) else 12,
            plain(board["mboard_id"]),  # UHD loads the firmware, so its version says the rest
        )

    def _tune_transmitter(self) -> None:
        usrp = self._usrp
        if abs(usrp.get_tx_rate() / self._rate_hz - 1) > 1e-9:
            raise RadioError(
                f"This USRP would send at {usrp.get_tx_rate():g} Hz, "
                f"and receive at {self._rate_hz:g} Hz.",
                "Set radio.sample_rate_hz to an even fraction of its master clock.",
            )
        self._shift(0.0)
        usrp.set_tx_bandwidth(usrp.get_tx_bandwidth_range().clip(self._bandwidth_hz))
        self._await_lo(usrp.get_tx_sensor_names(), usrp.get_tx_sensor)
        self._turn_all_down()  # the range may depend on the band
        self._feeder = UsrpFeeder(
            self._uhd, usrp, self._send_frames, self._has_pps, self._patience_s
        )

    def loop(self, samples: Samples, gain_db: float, offset_hz: float) -> None:
        feeder, scale = self._armed(gain_db, offset_hz)
        feeder.loop(samples * scale)

    def overwrite_loop(self, samples: Samples, gain_db: float, offset_hz: float) -> None:
        assert self._feeder is not None
        self._feeder.overwrite(samples * self._set_output(gain_db, offset_hz))

    def pause_loop(self) -> None:
        assert self._feeder is not None
        self._set("tx_gain", self._tx_gains.low)
        self._feeder.overwrite(np.zeros(1, np.complex64))

    def bench_clock_s(self) -> float:
        return float(getattr(self._usrp, "air_clock_s", time.monotonic)())  # only a stand-in has it

    def send_at(self, samples: Samples, gain_db: float, offset_hz: float, time_s: float) -> None:
        self._schedule(time_s)  # refuse before the gain goes up
        feeder, scale = self._armed(gain_db, offset_hz)
        feeder.burst(samples * scale, *self._schedule(time_s))

    def mute(self) -> None:
        feeder = self._feeder if self._feeder and not self._feeder.queued_s else None
        if feeder:
            feeder.abort()  # first, since setting the gain may hang
        try:
            self._set("tx_gain", self._tx_gains.low)  # an idle transmitter still leaks its LO
        finally:
            if feeder:
                feeder.finish()

    def close(self) -> None:
        if self._feeder:
            self._feeder.abort()
        self._usrp = self._feeder = self._rx_stream = None  # UHD frees it with its last reference

    def capture(self, count: int, gain_db: float, time_s: float | None = None) -> Capture:
        if count < 1:
            raise RadioError(f"A capture cannot hold {count} samples.")
        gain_db = self._rx_gains.floor(gain_db, "receive gain in dB")
        self._set("rx_gain", gain_db, self._channels)
        start, lead_s = (None, 0.0) if time_s is None else self._schedule(time_s)
        if start is None and len(self._channels) > 1:
            start, lead_s = self._uhd.types.TimeSpec(self.time_s() + _JOINT_LEAD_S), _JOINT_LEAD_S
        return receive(self._uhd, self._rx_stream, count, start, lead_s)

    def take_faults(self) -> list[str]:
        return self._feeder.take_faults() if self._feeder else []

    def time_s(self) -> float:
        return float(self._usrp.get_time_now().get_real_secs())

    def wait_for_pps(self) -> float:
        deadline = time.monotonic() + _PPS_WAIT_S
        before_s = self._last_pps_s()
        age_s = self.time_s() - before_s
        while time.monotonic() < deadline:
            time.sleep(_POLL_S)
            earlier_age_s, age_s = age_s, self.time_s() - before_s
            # A pulse may set the very time that the last one had. Then the clock steps back.
            if age_s < earlier_age_s or self._last_pps_s() != before_s:
                return self._last_pps_s()
        raise RadioError(
            "The USRP sees no pulse per second.",
            "Check the PPS cable and radio.time_source, or set radio.framing to cyclic.",
        )

    def set_time_at_next_pps(self, time_s: float) -> None:
        self._usrp.set_time_next_pps(self._uhd.types.TimeSpec(float(time_s)))

    def _last_pps_s(self) -> float:
        return float(self._usrp.get_time_last_pps().get_real_secs())

    def _schedule(self, time_s: float) -> tuple[Any, float]:
        """The time as a whole number of samples, and how far ahead it is."""
        lead_s = time_s - self.time_s()
        if not -1e9 < lead_s <= MAX_LEAD_S:
            raise RadioError(
                f"The start is {lead_s:.3g} s ahead of this USRP's clock; "
                f"the limit is {MAX_LEAD_S:g} s.",
                "The radios' clocks disagree. Check the PPS cables, and start again.",
            )
        ticks = round(float(time_s) * self._rate_hz)
        return self._uhd.types.TimeSpec.from_ticks(ticks, self._rate_hz), lead_s

    def _armed(self, gain_db: float, offset_hz: float) -> tuple[UsrpFeeder, float]:
        assert self._feeder is not None
        if self._feeder.queued_s:
            self.mute()  # it is being replaced, and must go out unheard
        self._feeder.finish()
        return self._feeder, self._set_output(gain_db, offset_hz)

    def _set_output(self, gain_db: float, offset_hz: float) -> float:
        """Returns the scale for the samples that takes out any gain beyond `gain_db`."""
        gain_db = self._tx_gains.floor(gain_db, "transmit gain in dB")
        self._shift(float(offset_hz))
        self._set("tx_gain", gain_db)
        # UHD takes the nearest gain that the board has, whatever range it has advertised.
        return float(min(10 ** ((gain_db - self._usrp.get_tx_gain()) / 20), 1.0))

    def _turn_all_down(self) -> None:
        for channel in range(self._usrp.get_tx_num_channels()):
            self._usrp.set_tx_gain(self._usrp.get_tx_gain_range(channel).start(), channel)
        self._tx_gains = _span(self._usrp.get_tx_gain_range())

    def _shift(self, offset_hz: float) -> None:
        """The LO stays where it is, and only the digital mixer moves."""
        if self._written.get("offset") != offset_hz:
            self._written.pop("offset", None)
            target_hz = self._carrier_hz + offset_hz
            request = self._uhd.types.TuneRequest(target_hz, self._lo_offset_hz - offset_hz)
            self._usrp.set_tx_freq(request)
            _check_frequency(self._usrp.get_tx_freq(), target_hz)
            self._written["offset"] = offset_hz

    def _set(self, setting: str, value: float, channels: Sequence[int] = (0,)) -> None:
        if self._written.get(setting) != value:
            self._written.pop(setting, None)
            for channel in channels:
                getattr(self._usrp, f"set_{setting}")(value, channel)
            self._written[setting] = value

    def _await_lo(self, sensors: list[str], read: Callable[[str], Any]) -> None:
        if "lo_locked" in sensors:
            cause = "The USRP's LO did not lock."
            self._await_lock(lambda: read("lo_locked"), cause, "Try another carrier.")

    def _await_lock(self, sensor: Callable[[], Any], cause: str, cure: str) -> None:
        deadline = time.monotonic() + self._patience_s
        while not sensor().to_bool():
            if time.monotonic() > deadline:
                raise RadioError(cause, cure)
            time.sleep(_POLL_S)


def _span(values: Any) -> Span:
    return Span(values.start(), values.step(), values.stop())


def _check_frequency(actual_hz: float, wanted_hz: float) -> None:
    """UHD takes the nearest frequency that it can reach, however far that is."""
    if not abs(actual_hz - wanted_hz) <= TUNING_TOLERANCE_HZ:
        raise RadioError(
            f"This USRP tuned to {actual_hz:.0f} Hz when asked for {wanted_hz:.0f} Hz.",
            "Set radio.carrier_hz within its range.",
        )
