"""Measure the noise with all nodes muted, set the receive gain, and say why the noise is high."""

import contextlib
import functools
import math

import numpy as np

from common.errors import RadioError, events, log
from common.phy.tone_grid import FULL_LOAD_RMS
from edge_server.control.orders import Dispatcher
from edge_server.link.receiver import Receiver
from edge_server.phy.calibration import Calibration
from edge_server.phy.excision import power_between_packets

QUIETER = "Choose a quieter radio.carrier_hz: `airmeans scan` finds one"
_CONVERTER_SLACK_DB = 12.0  # of the 6 dB a bit; the rest spans from full load to the noise
_NOISE_RMS = 0.01  # of full scale, at most: the rest is headroom for loud neighbours
_GAIN_CUT_DB = 6.0
_ELSEWHERE_HZ = (-30e6, 30e6)  # past a Wi-Fi channel
_JAMMED_DB = 10.0
_BACKGROUND_CAPTURES = 2
_LEAST_BACKGROUND, _LOUDEST_TONE = 0.03, 4.0  # unit energies


class NoiseMeter:
    def __init__(self, dispatcher: Dispatcher, receiver: Receiver) -> None:
        self.dispatcher, self.receiver, self.grid = dispatcher, receiver, receiver.grid
        self.calibration, self._has_clipped = self._set_receiver(0.0, math.inf), False

    def back_off(self, backoff_db: float, most_rise_db: float) -> float:
        """Make room for louder nodes. Returns by how many dB their target has risen."""
        own = self.calibration
        new = self._set_receiver(backoff_db, own.target_snr_db + most_rise_db)
        rise_db = 10 * math.log10(new.unit_energy / own.unit_energy)
        for name in ("snr_db", "rx_gain_db", "noise_floor", "unit_energy", "backoff_db"):
            setattr(own, name, getattr(new, name))
        return rise_db

    def _set_receiver(self, backoff_db: float, most_snr_db: float) -> Calibration:
        """Aim each device's tones at channel.snr_db, with headroom for all nodes at full load."""
        grid, receiver, nodes = self.grid, self.receiver, self.dispatcher.size
        load, bits = nodes * grid.full_load_energy, receiver.info.converter_bits
        asked_db = self.dispatcher.settings.channel.snr_db
        room_db = 6 * bits - _CONVERTER_SLACK_DB - 10 * math.log10(load / grid.size) - backoff_db
        if room_db < asked_db:
            said = "channel.snr_db is %g, but %d-bit samples leave room for %.1f dB with %d nodes."
            log.warning(said, asked_db, bits, room_db, nodes)
        snr_db = min(asked_db, room_db, most_snr_db - backoff_db)
        snr, floor = 10 ** ((snr_db + backoff_db) / 10), self.floor()
        least_span = (FULL_LOAD_RMS / max(_NOISE_RMS, 2.0 ** (2 - bits))) ** 2
        for _ in range(10):  # the converter's own noise depends on the gain
            total = floor * max(grid.size + load * snr, grid.size * least_span)
            gain_db = receiver.limit_gain(10 * math.log10(FULL_LOAD_RMS**2 / total))
            if 0 <= gain_db - receiver.gain_db <= 1:
                break
            receiver.gain_db = gain_db
            floor = self.floor()
        if len(receiver.antennas.live) > 1 and (quiet := list(receiver.hear().spectra())):
            receiver.antennas.equalise(quiet[-1], grid.usable, receiver.converter_noise)
        return Calibration(
            server_serial=receiver.info.serial,
            carrier_hz=grid.carrier_hz,
            sample_rate_hz=grid.radio.sample_rate_hz,
            fft_size=grid.size,
            snr_db=snr_db,
            rx_gain_db=receiver.gain_db,
            noise_floor=floor,
            unit_energy=floor * snr,
            backoff_db=backoff_db,
        )

    def floor(self) -> float:
        """The noise on a tone, between strangers' packets and beside their channels."""
        self.dispatcher.silence()
        receiver, floors, fault = self.receiver, [], None
        for _ in range(20):
            heard = receiver.hear()
            found = [each.noise_floor(each.energy[self.grid.usable]) for each in heard.spectra()]
            if fault == heard.fault == "clipped" and not found:
                receiver.gain_db = receiver.limit_gain(receiver.gain_db - _GAIN_CUT_DB)
            fault = None if found else heard.fault
            if found:
                in_gaps = power_between_packets(heard.periods) / float(heard.gains.min())
                floors.append(min(*found, 2 * in_gaps / self.grid.size))
            if len(floors) == 2:
                usual = min(floors) if max(floors) > 1.2 * min(floors) else np.mean(floors)
                return max(float(usual), receiver.converter_noise)
        raise RadioError(
            f"With all nodes muted, the server's captures are {fault}.",
            "Check its radio with `airmeans doctor`, and look for a transmitter left on.",
        )

    def background(self) -> float:
        """What is on a tone beside the noise, with all nodes muted: lines, or something wide."""
        self.dispatcher.silence()
        usable, calibration, found = self.grid.usable, self.calibration, []
        for _ in range(_BACKGROUND_CAPTURES):
            for heard in self.receiver.hear().spectra():
                energy = np.minimum(heard.energy[usable], _LOUDEST_TONE * calibration.unit_energy)
                repeats = np.abs(heard.turn[usable]) > 0.7 * heard.energy[usable]
                found.append(max(np.mean(energy * repeats), np.median(energy)))
        level = float(min(found, default=0)) - 2 * calibration.noise_floor  # packets pass
        return level if level > _LEAST_BACKGROUND * calibration.unit_energy else 0.0

    def keep_headroom(self, *, has_clipped: bool) -> None:
        """If pages keep clipping, lower the gain while the converter's noise is under the air's."""
        receiver, calibration = self.receiver, self.calibration
        again, self._has_clipped = has_clipped and self._has_clipped, has_clipped
        gain_db = receiver.limit_gain(receiver.gain_db - _GAIN_CUT_DB)
        is_fine_enough = 8 * receiver.converter_noise < calibration.noise_floor
        if again and gain_db < receiver.gain_db and is_fine_enough:
            receiver.gain_db = calibration.rx_gain_db = gain_db
            events.warning("Captures clip: the receive gain is now %g dB.", gain_db)

    def lacks_gain(self) -> bool:
        receiver = self.receiver
        at_top = receiver.gain_db > receiver.info.rx_gains_db[1] - 1
        return at_top and self.calibration.noise_floor < 2 * receiver.converter_noise

    def excuse(self) -> str | None:
        """Why a node that is too weak may not be to blame, and the cure."""
        if self.lacks_gain():
            return (
                "the server has too little receive gain: at its highest, "
                f"{self.receiver.gain_db:g} dB, the noise is under one step of its converter. "
                "Give it an amplifier, take out its attenuator, or check it with `airmeans doctor`"
            )
        over_db = 10 * math.log10(self.calibration.noise_floor / self._elsewhere)
        why = f"a jammer fills the band, {over_db:.0f} dB over the noise 30 MHz away. {QUIETER}"
        return why if over_db > _JAMMED_DB else None

    @functools.cached_property
    def _elsewhere(self) -> float:
        """A radio cannot tell its own noise from a wide jammer's, except by tuning away."""
        receiver, floors, gain_db = self.receiver, [1e30], self.receiver.gain_db
        for by_hz in _ELSEWHERE_HZ:
            with contextlib.suppress(RadioError), receiver.retuned(by_hz):
                receiver.gain_db = receiver.limit_gain(gain_db + 2 * _JAMMED_DB)
                floors.append(self.floor())
        receiver.gain_db = gain_db
        return min(floors)
