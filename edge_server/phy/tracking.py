"""Read each node's pilots, follow its drift and its shadowing, and work out its corrections."""

import math
from dataclasses import dataclass

from common.phy.tone_grid import MAX_OFFSET_PPM, ToneGrid
from common.protocol import messages as m
from edge_server.phy.calibration import LEVEL_TOLERANCE_DB, Calibration, NodeCalibration
from edge_server.phy.detector import noise_margin
from edge_server.phy.interference import Detection
from edge_server.phy.page_layout import Layout

_PILOT_SNR = 100.0
_FAINT = 0.03  # of a pilot's expected energy
_GAIN_STEP_DB = 0.25
_FADING_WEIGHT, _LOUDEST_FADE = 0.1, 6.0
# Still paths are best averaged for long. Among people, shadows last some thirty captures, and a
# quarter is about the best weight for following them through the fast fades.
_POWER_WEIGHTS = (0.05, 0.25)
_RETUNE_STEP = 0.01  # of a spacing; finer corrections are not worth retuning for


@dataclass(frozen=True)
class PilotReading:
    offset_ppm: float  # of the node's crystal
    residual_hz: float  # what is left of that after the correction
    power_db: float  # over the target
    snr: float


def pilot_energy(calibration: Calibration, power_db: float = 0.0) -> float:
    """A node that is too weak to level sends louder pilots, so that it can still be followed."""
    snr = calibration.unit_energy / (calibration.noise_floor + calibration.background / 2)
    boost = math.pow(10, max(-power_db - LEVEL_TOLERANCE_DB, 0) / 10)
    return min(max(_PILOT_SNR / snr, 1.0) * boost, m.MAX_PILOT_ENERGY)


def read_pilots(
    grid: ToneGrid, found: Detection, layout: Layout, playing: list[str], calibration: Calibration
) -> tuple[dict[str, PilotReading], list[str]]:
    """The nodes that show, and those that are faint. One whose pilots were hit is neither."""
    spectrum, floor = found.spectrum, found.floor
    readings, faint = {}, []
    for name in playing:
        clear, node = ~found.hit[layout.pilots[name]], calibration.nodes[name]
        if not len(bins := layout.pilots[name][clear]):
            continue
        sent = calibration.unit_energy * pilot_energy(calibration, node.power_db)
        at_target = sent * float(layout.response[name][clear].sum())
        expected, noise = at_target * 10 ** (node.power_db / 10), floor * len(bins)
        received = float(spectrum.energy[bins].sum()) - noise
        hidden = noise * (noise_margin(spectrum.looks * len(bins), 1e-4) - 1)
        hidden += 4 * calibration.background * len(bins)
        if received > max(_FAINT * expected, hidden):
            residual_hz = grid.spacing_hz * spectrum.offset(bins)
            pilot_hz = grid.carrier_hz + grid.spacing_hz * float(grid.signed[bins].mean())
            offset_ppm = 1e6 * (residual_hz - correction_hz(grid, node)) / pilot_hz
            power_db, snr = 10 * math.log10(received / at_target), received / max(noise, 1e-300)
            readings[name] = PilotReading(offset_ppm, residual_hz, power_db, snr * spectrum.looks)
        elif hidden < expected / 4 or floor < 2 * calibration.noise_floor:  # not a stranger's doing
            faint.append(name)
    return readings, faint


def stepped_gain(gain_db: float, facts: m.Joined) -> float:
    stepped = round(gain_db / _GAIN_STEP_DB) * _GAIN_STEP_DB
    return min(max(stepped, facts.min_gain_db), facts.max_gain_db)


def correction_hz(grid: ToneGrid, node: NodeCalibration) -> float:
    if not grid.radio.correct_frequency:
        return 0.0
    step_hz = _RETUNE_STEP * grid.spacing_hz
    return -int(node.offset_ppm * 1e-6 * grid.carrier_hz / step_hz) * step_hz


def crystal_ppm(grid: ToneGrid, node: NodeCalibration, residual_hz: float) -> float:
    """Its crystal's error, from what is left of that after the correction."""
    return 1e6 * (residual_hz - correction_hz(grid, node)) / grid.carrier_hz


def track(
    grid: ToneGrid, node: NodeCalibration, reading: PilotReading | None, facts: m.Joined
) -> None:
    """`reading` is None for a node in a deep fade."""
    ratio = _FAINT
    if reading:
        ratio = min(10 ** ((reading.power_db - node.power_db) / 10), _LOUDEST_FADE)
        node.fading += _FADING_WEIGHT * ((ratio - 1) ** 2 - node.fading)
        if grid.radio.correct_frequency:
            weight = 0.9 * reading.snr / (reading.snr + 30)
            offset_ppm = node.offset_ppm + weight * (reading.offset_ppm - node.offset_ppm)
            node.offset_ppm = min(max(offset_ppm, -MAX_OFFSET_PPM), MAX_OFFSET_PPM)
    # The step is linear in the power, so that the mean power, not its mean in dB, is on target.
    weight = min(max(2 * node.fading, _POWER_WEIGHTS[0]), _POWER_WEIGHTS[1])
    node.power_db = max(node.power_db + 10 / math.log(10) * weight * (ratio - 1), -100)
    if grid.radio.level_power and abs(node.power_db) > _GAIN_STEP_DB:
        set_gain(node, stepped_gain(node.gain_db - node.power_db, facts))


def set_gain(node: NodeCalibration, gain_db: float) -> None:
    node.power_db += gain_db - node.gain_db
    node.gain_db = gain_db
