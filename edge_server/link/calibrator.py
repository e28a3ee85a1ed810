"""Bring one node at a time to frequency and level."""

import math
from typing import Literal

import numpy as np
from msgspec.structs import replace

from common.errors import events
from common.phy.ofdm import modulate, probe_spectrum
from common.phy.tone_grid import MAX_OFFSET_PPM
from common.protocol import messages as m
from common.randomness import device_ids
from edge_server.link.noise import QUIETER, NoiseMeter
from edge_server.link.receiver import Received
from edge_server.phy.calibration import LEVEL_TOLERANCE_DB, MAX_DELAY_SAMPLES, NodeCalibration
from edge_server.phy.detector import spectrum_of
from edge_server.phy.interference import Expected, best_detection
from edge_server.phy.probe_analysis import Sounding, find_burst, find_comb, read_sounding
from edge_server.phy.tracking import set_gain, stepped_gain

_Kind = Literal["comb", "sounding"]
FIRST_BACKOFF_DB, SEARCH_STEP_DB = 40.0, 15.0
_TRIES_AT_THE_LIMIT = 4  # it may be in a fade
_MOST_PROBES = 24
_SOUNDINGS = 3  # of a path that moves; the pilots do the rest
_CLOSE_ENOUGH_DB, _SAME_PATH_DB = 0.2, 6.0
_JAMMED = 2.0  # unit energies of noise on a tone


class NotCalibrated(Exception):
    """Says why, and the cure."""

    def __init__(self, why: str, *, passing: bool = False) -> None:
        super().__init__(why)
        self.passing = passing


class Calibrator:
    def __init__(self, noise: NoiseMeter) -> None:
        self._dispatcher, self._receiver, self._noise = noise.dispatcher, noise.receiver, noise
        self._calibration, self._grid = noise.calibration, noise.grid

    def measure(self, name: str, before: NodeCalibration | None) -> NodeCalibration:
        """A node that was calibrated `before`, and has only drifted, takes one capture."""
        facts = self.facts_of(name)
        first_db = before.gain_db if before else facts.max_gain_db - FIRST_BACKOFF_DB
        offset_ppm, path_db = self._search(name, facts, stepped_gain(first_db, facts))
        if before and abs(path_db + before.gain_db - before.power_db) < _SAME_PATH_DB:
            return replace(before, offset_ppm=offset_ppm)
        node = self._level(name, facts, offset_ppm, path_db)
        node.fading = max(node.fading, before.fading if before else 0)
        if self._grid.radio.framing == "burst":
            node.delay_samples = self._delay(name, node)
        if trouble := self.level_trouble(node.power_db, node.gain_db, facts):
            events.warning("Node %r %s.", name, trouble)
        return node

    def facts_of(self, name: str) -> m.Joined:
        if facts := self._dispatcher.nodes[name].facts:
            return facts
        raise NotCalibrated("it has left")

    def level_trouble(self, power_db: float, gain_db: float, facts: m.Joined) -> str | None:
        """Why a node cannot reach the target power, and the cure."""
        if power_db < -LEVEL_TOLERANCE_DB and gain_db > facts.max_gain_db - LEVEL_TOLERANCE_DB:
            if excuse := self._noise.excuse():
                return f"arrives {-power_db:.1f} dB under the target, because {excuse}"
            return (
                f"is too weak to level: {-power_db:.1f} dB under the target at its gain "
                f"ceiling of {facts.max_gain_db:g} dB, so its points count for less. Move it "
                "closer, take out attenuation, raise its max_tx_gain_db, or lower channel.snr_db"
            )
        if power_db > LEVEL_TOLERANCE_DB and gain_db < facts.min_gain_db + LEVEL_TOLERANCE_DB:
            return (
                f"is too strong to level: {power_db:.1f} dB over the target at its lowest "
                "gain. Add an attenuator, or raise channel.snr_db"
            )
        return None

    def _search(self, name: str, facts: m.Joined, gain_db: float) -> tuple[float, float]:
        """Get louder until the comb shows. Returns the offset, and the power at 0 dB of gain."""
        grid, calibration, comb = self._grid, self._calibration, self._grid.probe_bins("comb", name)
        misses = overloads = 0
        for _ in range(_MOST_PROBES):
            self.order(name, "comb", gain_db)
            heard, floors = self._receiver.hear(), []
            for spectrum in heard.spectra():
                if found := find_comb(grid, spectrum, comb):
                    return found[0], 10 * math.log10(found[1] / calibration.unit_energy) - gain_db
                floors.append(spectrum.noise_floor(spectrum.energy[grid.usable]))
            if floors:
                clear = min(floors) < _JAMMED * calibration.unit_energy + calibration.noise_floor
                misses += clear and gain_db >= facts.max_gain_db
                gain_db = stepped_gain(gain_db + SEARCH_STEP_DB * clear, facts)
            elif heard.is_whole and find_comb(grid, spectrum_of(heard.periods, 1), comb):
                overloads += gain_db <= facts.min_gain_db
                gain_db = stepped_gain(gain_db - SEARCH_STEP_DB, facts)
            if overloads == _TRIES_AT_THE_LIMIT:
                raise NotCalibrated("it overloads the server at its lowest gain. Add an attenuator")
            if misses == _TRIES_AT_THE_LIMIT:
                raise NotCalibrated(
                    self._noise.excuse()
                    or f"the server cannot hear it at its gain ceiling of {facts.max_gain_db:g} "
                    "dB. Check its antenna or cable, move it closer, or raise its max_tx_gain_db"
                )
        raise self._unusable(heard)

    def _level(
        self, name: str, facts: m.Joined, offset_ppm: float, path_db: float
    ) -> NodeCalibration:
        paths: list[float] = []
        responses, misses = [], 0
        for _ in range(_MOST_PROBES):
            gain_db = stepped_gain(-path_db, facts)
            self.order(name, "sounding", gain_db, offset_ppm)
            sounding, clear = self._read(name, heard := self._receiver.hear())
            if sounding is None:
                if clear and (misses := misses + 1) == _TRIES_AT_THE_LIMIT:
                    break
                if not paths:  # the comb may have been heard on a fade's peak, or in its trough
                    path_db += -6 if clear else 2 * (heard.fault == "clipped")
                continue
            offset_ppm += 1e6 * sounding.residual_hz / self._grid.carrier_hz
            paths.append(sounding.power / self._calibration.unit_energy / 10 ** (gain_db / 10))
            responses.append(sounding.response * paths[-1])
            before_db, path_db = path_db, 10 * math.log10(np.mean(paths))
            has_settled = abs(path_db - before_db) <= _CLOSE_ENOUGH_DB / len(paths)
            if has_settled or len(paths) == _SOUNDINGS:
                break
        if not paths and misses < _TRIES_AT_THE_LIMIT:
            raise self._unusable(heard)
        if not paths:
            raise NotCalibrated(
                self._noise.excuse()
                or "its signal is too weak or unsteady to measure. Check its antenna or cable, "
                "or raise its max_tx_gain_db"
            )
        response = np.maximum(np.sum(responses, axis=0) / np.sum(paths), 1e-3).round(4).tolist()
        fading = float(np.var(paths) / np.mean(paths) ** 2 * len(paths) / max(len(paths) - 1, 1))
        offset_ppm = min(max(offset_ppm, -MAX_OFFSET_PPM), MAX_OFFSET_PPM)
        node = NodeCalibration(facts.serial, offset_ppm, 0.0, path_db, response, fading)
        set_gain(node, stepped_gain(-path_db, facts))
        return node

    def _delay(self, name: str, node: NodeCalibration) -> int:
        """Filters and converters delay a burst by more than a prefix may hold."""
        grid, receiver = self._grid, self._receiver
        sounding = probe_spectrum(grid, grid.probe_bins("sounding", name), device_ids([name]))
        burst = modulate(grid, sounding, burst=True)
        for _ in range(2 * _TRIES_AT_THE_LIMIT):
            start_s = receiver.next_start_s() or 0.0
            self.order(name, "sounding", node.gain_db, node.offset_ppm, start_s)
            early_s = start_s - MAX_DELAY_SAMPLES / grid.radio.sample_rate_hz
            heard = receiver.hear(early_s, len(burst) + 2 * MAX_DELAY_SAMPLES)
            first = find_burst(np.atleast_2d(heard.samples), burst) if heard.is_whole else None
            if first is not None:
                late = first - MAX_DELAY_SAMPLES - grid.radio.prefix_samples // 4
                return min(late, MAX_DELAY_SAMPLES)
        raise NotCalibrated(
            "its bursts do not arrive on time. Check its PPS cable, or raise radio.lead_s",
            passing=True,
        )

    def _read(self, name: str, heard: Received) -> tuple[Sounding | None, bool]:
        """Also says whether the air was clear enough for it to show."""
        grid, calibration = self._grid, self._calibration
        lit = grid.probe_bins("sounding", name)
        empty = grid.usable[~np.isin(grid.usable, lit)]
        unit = calibration.unit_energy * grid.full_load_energy / len(lit)
        expected = Expected(lit, empty, empty, calibration.noise_floor, unit, math.inf)
        found = best_detection(grid, heard.spectra(), expected)
        if found is None or found.quality < 0.2:
            return None, False
        return read_sounding(grid, found, lit), True

    def _unusable(self, heard: Received) -> NotCalibrated:
        why = f"a jammer leaves nothing of the band to measure it in. {QUIETER}"
        if not heard.is_whole:
            why = "the server's captures are short. Check the server's USB cable"
        return NotCalibrated(why, passing=True)

    def order(
        self, name: str, kind: _Kind, gain_db: float, ppm: float = 0, start_s: float | None = None
    ) -> None:
        """Have this node alone send a probe, corrected for a crystal that is `ppm` off."""
        self._dispatcher.silence(keep=[name])
        self._receiver.resources += len(self._grid.probe_bins(kind, name))
        offset_hz = -ppm * 1e-6 * self._grid.carrier_hz
        if not self._dispatcher.ask({name: m.Probe(kind, gain_db, offset_hz, start_s)}):
            raise NotCalibrated("it stopped answering")
