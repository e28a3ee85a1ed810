"""Decide whether a capture can be used, and tell the weather from what is broken."""

import math
from dataclasses import dataclass, field

import numpy as np

from common.arrays import Ints
from common.phy.tone_grid import ToneGrid
from edge_server.nodes import Roster
from edge_server.phy.calibration import OFFSET_TOLERANCE, Calibration
from edge_server.phy.interference import Detection, Expected
from edge_server.phy.page_layout import Layout
from edge_server.phy.tracking import PilotReading, pilot_energy, read_pilots

FAULTS = ("short", "clipped", "stale", "missing", "drifted", "jammed", "underflow")
LEAST_QUALITY = 0.1
_FAINT_CAPTURES = {True: 2, False: 3}  # in a row until a node is lost, by whether it is still
FROZEN_CAPTURES = 50  # a frozen node is presumed on the air for so long after it last showed
_BACKGROUND_WEIGHT, _GONE = 0.15, 0.01
_LIT = 0.1  # of a pilot's energy
_BESIDE_A_LINE = 0.15  # of a tone's mean over the long FFT's bins
_DISTORTION = 0.03  # of the payload's mean energy, which healthy radios may scatter
_OFFSET_DOUBT = 0.4  # spacings, at an SNR of 1: three deviations


@dataclass(frozen=True)
class Verdict:
    fault: str | None
    culprits: list[str] = field(default_factory=list)  # the nodes at fault, where known
    readings: dict[str, PilotReading] = field(default_factory=dict)
    faint: list[str] = field(default_factory=list)  # in a deep fade, or worse
    lost: list[str] = field(default_factory=list)  # to be searched for again

    @property
    def is_misplaced(self) -> bool:
        """Some node's tones are not where they belong, and pilots alone must tell whose."""
        return self.fault == "drifted" and not self.culprits


class CaptureCheck:
    """Judges each capture by those before it."""

    def __init__(self, grid: ToneGrid, calibration: Calibration, nodes: Roster) -> None:
        self._grid, self._calibration, self._nodes = grid, calibration, nodes
        self._usual_quality, self._usual_scatter, self._odd_scatter = 1.0, 0.0, 0.0

    def verdict(
        self, found: Detection, layout: Layout, expected: Expected, playing: list[str]
    ) -> Verdict:
        # A poor capture is worth taking again only while better ones are to be had.
        least_quality = max(LEAST_QUALITY, self._usual_quality / 2)
        self._usual_quality += 0.3 * (found.quality - self._usual_quality)
        readings, faint = read_pilots(self._grid, found, layout, playing, self._calibration)
        if stale := self._newly_stale(found, layout, playing, faint):
            self._usual_scatter = found.scatter
            return Verdict("stale", stale, lost=[name for name in stale if name in faint])
        any_unseen = len(readings) < len(playing)
        if len(layout.payload) and self._is_misplaced(found, expected, any_unseen):
            self._odd_scatter = found.scatter
            return Verdict("drifted")
        if found.quality < least_quality:
            return Verdict("jammed")

        for name in readings:
            self._nodes[name].faint_for = self._nodes[name].frozen_for = 0
        for name in faint:
            self._nodes[name].faint_for += 1
        nodes = self._calibration.nodes
        lost = [n for n in faint if self._nodes[n].faint_for >= _FAINT_CAPTURES[nodes[n].is_still]]
        unheard = bool(faint) and not readings
        if missing := [n for n in faint if n in lost or nodes[n].is_still or unheard]:
            return Verdict("missing", missing, readings, faint, lost)
        drifted = [
            name
            for name, reading in readings.items()
            if abs(reading.residual_hz) / self._grid.spacing_hz
            > OFFSET_TOLERANCE + _OFFSET_DOUBT / math.sqrt(reading.snr)
        ]
        if len(layout.payload):
            self._usual_scatter += 0.1 * (found.scatter - self._usual_scatter)
        elif not (faint or drifted):  # so the odd scatter was a stranger's, or distortion
            self._usual_scatter = max(self._usual_scatter, self._odd_scatter)
        self._odd_scatter = 0.0
        return Verdict("drifted" if drifted else None, drifted, readings, faint)

    def follow_frozen(self, floor: float) -> None:
        """By each usable capture's floor, until the frozen radios have gone."""
        calibration = self._calibration
        if level := calibration.background:
            level += _BACKGROUND_WEIGHT * (min(floor - calibration.noise_floor, 3 * level) - level)
            calibration.background = level * (level > _GONE * calibration.unit_energy)
        for name in () if calibration.background else self._nodes.frozen():
            self._nodes[name].frozen_for -= 1

    def found_again(self, name: str) -> None:
        self._nodes[name].faint_for, self._odd_scatter = 0, 0.0

    def _newly_stale(
        self, found: Detection, layout: Layout, playing: list[str], faint: list[str]
    ) -> list[str]:
        """Late nodes show on this page's pilots, and frozen ones on their old pilots."""
        least = _LIT * self._calibration.unit_energy * pilot_energy(self._calibration)
        lit = found.lines > least + 3 * found.floor
        if found.spectrum.fine.shape[1] > 2:  # with two periods, any loud empty tone counts as hit
            fine = found.spectrum.fine[doubtful := np.flatnonzero(lit & found.hit)]
            # A frozen page's own tones can pass for a wide stranger, but each of them is a line.
            lit[doubtful] = np.median(fine, axis=1) < _BESIDE_A_LINE * fine.mean(axis=1)
        else:
            lit &= ~(np.roll(lit, 2) & np.roll(lit, -2))
        if self._calibration.background or not lit.any():  # its tones lie on anyone's old pilots
            return []

        stuck = faint if self._grid.radio.correct_frequency else []  # or its tones land anywhere

        def shows(name: str, bins: Ints) -> bool:
            wanted = len(next(iter(layout.pilots.values())))
            return (name not in playing or name in stuck) and lit[bins].sum() >= wanted

        late = {n for n, bins in layout.pilots.items() if n not in playing and shows(n, bins)}
        frozen = {name for name, bins in layout.old_pilots.items() if shows(name, bins)}
        frozen &= set(self._nodes.suspects() or frozen)  # their tones may lie on anyone's
        stale = late | frozen.difference(self._nodes.frozen())
        for name in frozen:
            self._nodes[name].frozen_for = FROZEN_CAPTURES
        return sorted(stale)

    def _is_misplaced(self, found: Detection, expected: Expected, any_unseen: bool) -> bool:
        """Whether a node's tones may lie a spacing or more from their places."""
        payload = found.spectrum.energy[expected.payload[~found.hit[expected.payload]]]
        allowed = 3 * self._usual_scatter + expected.noise_floor + 8 * expected.background
        allowed += _DISTORTION * float(payload.sum()) / len(expected.payload)
        as_loud_as_pilots = found.lines[expected.noise] > expected.unit_energy / 3
        edges = np.flatnonzero(np.diff(as_loud_as_pilots, prepend=False, append=False))
        strays = np.count_nonzero(np.diff(edges)[::2] <= 2)  # wider ones are strangers
        unexplained = any_unseen and strays > 1 and not self._nodes.frozen()
        return bool(found.scatter > allowed or unexplained)
