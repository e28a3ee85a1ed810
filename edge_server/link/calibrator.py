"""Measure the noise, set the receive gain, and bring one node at a time to frequency and level."""

import logging
import math
from typing import Literal

import numpy as np

from common.errors import RadioError
from common.phy.tone_grid import FULL_LOAD_RMS, ToneGrid
from common.protocol import messages as m
from common.settings.experiment import Settings
from edge_server.control.orders import Dispatcher
from edge_server.link.receiver import Received, Receiver
from edge_server.phy.calibration import LEVEL_TOLERANCE_DB, Calibration, NodeCalibration
from edge_server.phy.capture_check import excess_of
from edge_server.phy.detector import Spectrum
from edge_server.phy.probe_analysis import find_comb, read_sounding
from edge_server.phy.tracking import stepped_gain

log = logging.getLogger("airmeans")

_CONVERTER_SLACK_DB = 12.0  # of the 6 dB a bit; the rest spans from full load to the noise
_FIRST_BACKOFF_DB = 40.0
_SEARCH_STEP_DB = 15.0
_CLOSE_ENOUGH_DB = 0.2


class NotCalibrated(Exception):
    """Says why, and the cure."""


class Calibrator:
    def __init__(self, settings: Settings, dispatcher: Dispatcher, receiver: Receiver) -> None:
        self._settings, self._dispatcher, self._receiver = settings, dispatcher, receiver
        self._grid = ToneGrid(settings.radio)

    def quiet(self) -> Spectrum:
        """What is on the air while every node that answers is muted."""
        self._dispatcher.silence()
        receiver, fault = self._receiver, None
        for _ in range(20):
            heard = receiver.hear()
            if heard.fault is None and heard.spectrum.energy.any():
                return heard.spectrum
            if fault == heard.fault == "clipped":
                receiver.gain_db = receiver.limit_gain(receiver.gain_db - 6)
            fault = heard.fault
        raise RadioError(
            f"With all nodes muted, the server's captures are {fault or 'all zeros'}.",
            "Check its radio with `airmeans doctor`, and look for a transmitter left on.",
        )

    def set_receiver(self) -> Calibration:
        """Aim each node's tones at channel.snr_db, with headroom for all nodes at full load."""
        grid, receiver, asked_db = self._grid, self._receiver, self._settings.channel.snr_db
        load = self._dispatcher.size * grid.full_load_energy
        bits = receiver.info.converter_bits
        snr_db = min(asked_db, 6 * bits - _CONVERTER_SLACK_DB - 10 * math.log10(load / grid.size))
        if snr_db < asked_db:
            log.warning(
                "channel.snr_db is %g, but %d-bit samples leave room for %.1f dB with %d nodes.",
                asked_db,
                bits,
                snr_db,
                self._dispatcher.size,
            )
        snr = 10 ** (snr_db / 10)
        for _ in range(2):  # the converter's own noise depends on the gain
            total = self.quiet().noise_floor(grid.usable) * (grid.size + load * snr)
            receiver.gain_db = receiver.limit_gain(10 * math.log10(FULL_LOAD_RMS**2 / total))
        floor = float(np.median([self.quiet().noise_floor(grid.usable) for _ in range(3)]))
        return Calibration(
            server_serial=receiver.info.serial,
            carrier_hz=grid.carrier_hz,
            sample_rate_hz=grid.radio.sample_rate_hz,
            fft_size=grid.size,
            snr_db=snr_db,
            rx_gain_db=receiver.gain_db,
            noise_floor=floor,
            unit_energy=floor * snr,
        )

    def measure(self, name: str, calibration: Calibration, quiet: Spectrum) -> NodeCalibration:
        facts = self._dispatcher.facts(name)
        if facts is None:
            raise NotCalibrated("it has left")
        offset_ppm, gain_db = self._search(name, facts, calibration, quiet)
        node = self._level(name, facts, calibration, quiet, offset_ppm, gain_db)
        if trouble := level_trouble(node, facts):
            log.warning("Node %r %s.", name, trouble)
        return node

    def _search(
        self, name: str, facts: m.Joined, calibration: Calibration, quiet: Spectrum
    ) -> tuple[float, float]:
        """Start softly, and get louder until the comb shows."""
        gain_db = stepped_gain(facts.max_gain_db - _FIRST_BACKOFF_DB, facts)
        for _ in range(7):
            heard = self._probe(name, "comb", gain_db, 0.0)
            found = find_comb(self._grid, heard.spectrum, quiet, calibration.noise_floor)
            if found and not heard.fault:
                power_db = 10 * math.log10(found[1] / calibration.unit_energy)
                return found[0], stepped_gain(gain_db - power_db, facts)
            if not heard.fault:
                quiet = self.quiet()  # a passing signal in the last one may hide the comb
            if heard.fault != "short":
                step_db = -_SEARCH_STEP_DB if heard.fault else _SEARCH_STEP_DB
                gain_db = stepped_gain(gain_db + step_db, facts)
        if heard.fault == "clipped":
            raise NotCalibrated(
                "it overloads the server even at its lowest gain. Add an attenuator"
            )
        raise NotCalibrated(
            f"the server cannot hear it at its gain ceiling of {facts.max_gain_db:g} dB. "
            "Check its antenna or cable, move it closer, or raise its max_tx_gain_db"
        )

    def _level(
        self,
        name: str,
        facts: m.Joined,
        calibration: Calibration,
        quiet: Spectrum,
        offset_ppm: float,
        gain_db: float,
    ) -> NodeCalibration:
        grid, floor, node = self._grid, calibration.noise_floor, None
        excess = excess_of(grid, quiet, floor)
        for _ in range(6):
            heard = self._probe(name, "sounding", gain_db, offset_ppm)
            if heard.fault == "clipped":
                gain_db = stepped_gain(gain_db - 6, facts)
            reading = None if heard.fault else read_sounding(grid, heard.spectrum, excess, floor)
            if reading is None:
                excess = excess_of(grid, self.quiet(), floor)
                continue
            power_db = 10 * math.log10(reading[0] / calibration.unit_energy)
            node = NodeCalibration(facts.serial, offset_ppm, gain_db, power_db, reading[1])
            gain_db = stepped_gain(gain_db - power_db, facts)
            if abs(power_db) <= _CLOSE_ENOUGH_DB or gain_db == node.gain_db:
                break
        if node is None:
            raise NotCalibrated(
                "its signal is too weak, distorted or jammed to measure. Check its antenna or "
                "cable, raise its max_tx_gain_db, or choose a quieter radio.carrier_hz"
            )
        return node

    def _probe(
        self, name: str, kind: Literal["comb", "sounding"], gain_db: float, offset_ppm: float
    ) -> Received:
        self._dispatcher.silence(keep=[name])
        offset_hz = -offset_ppm * 1e-6 * self._grid.carrier_hz
        if not self._dispatcher.ask({name: m.Probe(kind, gain_db, offset_hz)}):
            raise NotCalibrated("it stopped answering")
        return self._receiver.hear()


def level_trouble(node: NodeCalibration, facts: m.Joined) -> str | None:
    """Why a node cannot reach the target power, and the cure."""
    if node.power_db < -LEVEL_TOLERANCE_DB and node.gain_db >= facts.max_gain_db:
        return (
            f"is too weak to level: {-node.power_db:.1f} dB under the target at its gain ceiling "
            f"of {facts.max_gain_db:g} dB, so its points count for less. Move it closer, take out "
            "attenuation, raise its max_tx_gain_db, or lower channel.snr_db"
        )
    if node.power_db > LEVEL_TOLERANCE_DB and node.gain_db <= facts.min_gain_db:
        return (
            f"is too strong to level: {node.power_db:.1f} dB over the target at its lowest gain. "
            "Add an attenuator, or raise channel.snr_db"
        )
    return None
