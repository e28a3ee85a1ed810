"""Follow each node's drift from its pilots, and say how it must correct itself."""

from dataclasses import dataclass

from common.phy.tone_grid import MAX_OFFSET_PPM, ToneGrid
from common.protocol import messages as m
from edge_server.phy.calibration import NodeCalibration

_GAIN_STEP_DB = 0.25
_FREQUENCY_WEIGHT = 0.6
_POWER_WEIGHT = 0.05  # a pilot or two show the mean power only roughly
_RETUNE_STEP = 0.01  # of a spacing; finer corrections are not worth retuning for


@dataclass(frozen=True)
class PilotReading:
    offset_ppm: float  # of the node's crystal
    residual_hz: float  # what is left of that after the correction
    power_db: float  # over the target


def stepped_gain(gain_db: float, facts: m.Joined) -> float:
    stepped = round(gain_db / _GAIN_STEP_DB) * _GAIN_STEP_DB
    return min(max(stepped, facts.min_gain_db), facts.max_gain_db)


def correction_hz(grid: ToneGrid, node: NodeCalibration) -> float:
    if not grid.radio.correct_frequency:
        return 0.0
    step_hz = _RETUNE_STEP * grid.spacing_hz
    return -int(node.offset_ppm * 1e-6 * grid.carrier_hz / step_hz) * step_hz


def track(grid: ToneGrid, node: NodeCalibration, reading: PilotReading, facts: m.Joined) -> None:
    if grid.radio.correct_frequency:
        offset_ppm = node.offset_ppm + _FREQUENCY_WEIGHT * (reading.offset_ppm - node.offset_ppm)
        node.offset_ppm = min(max(offset_ppm, -MAX_OFFSET_PPM), MAX_OFFSET_PPM)
    node.power_db += _POWER_WEIGHT * (reading.power_db - node.power_db)
    if grid.radio.level_power and abs(node.power_db) > _GAIN_STEP_DB:
        set_gain(node, stepped_gain(node.gain_db - node.power_db, facts))


def set_gain(node: NodeCalibration, gain_db: float) -> None:
    node.power_db += gain_db - node.gain_db
    node.gain_db = gain_db
