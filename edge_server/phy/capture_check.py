"""Decide whether a capture holds exactly the nodes that it should, and read its payload."""

import math
from dataclasses import dataclass, field

import numpy as np

from common.arrays import Floats, Ints
from common.phy.tone_grid import ToneGrid
from common.phy.tones import Reception
from common.protocol.messages import MAX_PILOT_ENERGY
from edge_server.phy.calibration import OFFSET_TOLERANCE, Calibration
from edge_server.phy.detector import Spectrum
from edge_server.phy.page_layout import Layout
from edge_server.phy.tracking import PilotReading, correction_hz

FAULTS = ("short", "clipped", "stale", "missing", "drifted", "jammed")
_PILOT_SNR = 100.0
_PRESENT = 0.2  # of a pilot's expected energy
_LOUDEST_TONE = 400.0  # per node, in unit energies: beyond any numeral on any fade's peak


@dataclass(frozen=True)
class Verdict:
    fault: str | None
    culprits: list[str] = field(default_factory=list)  # the nodes at fault, where known
    absent: list[str] = field(default_factory=list)  # said ready, but no pilot shows
    readings: dict[str, PilotReading] = field(default_factory=dict)


def noise_margin(looks: float) -> float:
    """Noise passes this multiple of its mean on about one tone in ten million."""
    return 1 + 6 / math.sqrt(looks) + 10 / looks


def pilot_energy(calibration: Calibration) -> float:
    snr = calibration.unit_energy / calibration.noise_floor
    return min(max(_PILOT_SNR / snr, 1.0), MAX_PILOT_ENERGY)


def excess_of(grid: ToneGrid, quiet: Spectrum, noise_floor: float) -> Floats:
    """The energy, per bin, of whatever is on the air while the nodes are muted."""
    excess, energy = np.zeros(grid.size), quiet.energy[grid.usable]
    loud = energy > noise_floor * noise_margin(quiet.looks)
    excess[grid.usable] = np.where(loud, energy - noise_floor, 0)
    return excess


def check(
    grid: ToneGrid,
    spectrum: Spectrum,
    excess: Floats,
    layout: Layout,
    playing: list[str],
    calibration: Calibration,
) -> Verdict:
    unit, floor = calibration.unit_energy, calibration.noise_floor
    energy = spectrum.energy - excess
    allowed = _allowance(spectrum, excess, calibration, grid.usable)
    readings, absent = {}, []
    for name in playing:
        bins, node = layout.pilots[name], calibration.nodes[name]
        at_target = unit * pilot_energy(calibration) * layout.response[name].sum()
        received = float(energy[bins].sum() - floor * len(bins))
        if received < max(_PRESENT * at_target * 10 ** (node.power_db / 10), 2 * floor * len(bins)):
            absent.append(name)
            continue
        weights = spectrum.energy[bins] / spectrum.energy[bins].sum()
        residual_hz = grid.spacing_hz * float(weights @ spectrum.offsets(bins))
        pilot_hz = grid.carrier_hz + grid.spacing_hz * float(weights @ grid.signed[bins])
        offset_ppm = 1e6 * (residual_hz - correction_hz(grid, node)) / pilot_hz
        readings[name] = PilotReading(
            offset_ppm, residual_hz, 10 * math.log10(received / at_target)
        )

    empty = layout.empty(grid, playing)
    odd = np.zeros(grid.size, bool)
    odd[empty] = np.abs(energy[empty] - floor) > allowed[empty]
    if odd.any():
        # Late nodes show on this page's pilots, and frozen ones on their old pilots.
        suspects = [*layout.old_pilots.items(), *layout.pilots.items()]
        stale = sorted({n for n, bins in suspects if n not in readings and odd[bins].all()})
        return Verdict("stale" if stale else "jammed", stale, absent)
    if absent:
        return Verdict("missing", absent, absent, readings)
    strength = sum(10 ** (calibration.nodes[name].power_db / 10) for name in playing)
    if energy[layout.payload].max(initial=0) > _LOUDEST_TONE * (unit * strength + floor):
        return Verdict("jammed")
    limit_hz = OFFSET_TOLERANCE * grid.spacing_hz
    drifted = [name for name, reading in readings.items() if abs(reading.residual_hz) > limit_hz]
    return Verdict("drifted" if drifted else None, drifted, [], readings)


def _allowance(
    spectrum: Spectrum, excess: Floats, calibration: Calibration, usable: Ints
) -> Floats:
    """How far an empty tone may stray from the noise floor on a healthy bench."""
    energy = spectrum.energy
    mirror = np.roll(energy[::-1], 1)  # IQ imbalance
    neighbours = np.roll(energy, 1) + np.roll(energy, -1)  # an offset leaks, without a window
    leak = 0.02 if spectrum.fine is None else 0.002
    allowance: Floats = (
        calibration.noise_floor * noise_margin(spectrum.looks)
        + 0.1 * calibration.unit_energy
        + 0.02 * np.median(np.sort(energy[usable])[-len(usable) // 4 :])  # distortion
        + 0.01 * mirror
        + leak * neighbours
        + 0.5 * excess
        + 8 * np.sqrt(excess * calibration.noise_floor / spectrum.looks)
    )
    return allowance


def read_page(
    spectrum: Spectrum, excess: Floats, payload: Ints, empty: Ints, unit_energy: float
) -> Reception:
    """The payload's energies, less the noise floor that this capture's empty tones show."""
    clear = empty[excess[empty] == 0]
    floor = float(spectrum.energy[clear].mean()) if len(clear) else 0.0
    energy = spectrum.energy[payload] - excess[payload] - floor
    return Reception(energy / unit_energy, floor / unit_energy)


def join_pages(pages: list[Reception]) -> Reception:
    energy = np.concatenate([page.energy for page in pages])
    return Reception(energy, float(np.mean([page.noise_power for page in pages])))
