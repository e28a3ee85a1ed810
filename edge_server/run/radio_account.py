"""The account that a run keeps of the air, whatever it sums."""

from typing import Any

import numpy as np

from common.phy.tone_grid import ToneGrid
from common.wording import spreadsheet_text
from edge_server.link.pages import CapturedPage
from edge_server.link.radio_link import RadioLink
from edge_server.link.sums import RadioSum
from edge_server.phy.capture_check import FAULTS
from edge_server.run.cost import AIR_RESOURCES, AIRTIME
from edge_server.store.checkpoint import NODE_SKIPPED, under


def radio_columns(summed: RadioSum) -> tuple[float, ...]:
    snr_db = round(-10 * float(np.log10(max(summed.reception.noise_power, 1e-30))), 2)
    return summed.captures, summed.faults.total(), round(summed.airtime_s, 9), snr_db


def node_rows(summed: RadioSum) -> list[tuple[Any, ...]]:
    """A row for every node in the sum. It is blank if a stranger or a fade hid its pilots."""
    figures = {
        name: (round(r.offset_ppm, 4), round(r.residual_hz, 1), round(r.power_db, 2))
        for page in summed.pages
        for name, r in page.verdict.readings.items()
    }
    return [(spreadsheet_text(name), *figures.get(name, (None,) * 3)) for name in summed.answers]


class RadioAccount:
    def __init__(self, link: RadioLink, tallies: dict[str, float], resumed_rounds: int = 0) -> None:
        """`tallies` are the running totals, and start at 0."""
        self._link, self._tallies, self._grid = link, tallies, ToneGrid(link.settings.radio)
        # An older checkpoint has its rounds' figures alone.
        earlier = tallies["pilots"] + tallies.get("tones", 0) * resumed_rounds
        self._before = (
            tallies.get(AIR_RESOURCES, earlier),
            tallies.get(AIRTIME, tallies["airtime_s"]),
        )
        self._note_totals()

    def _note_totals(self) -> None:
        receiver, tallies = self._link.receiver, self._tallies
        tallies[AIR_RESOURCES] = self._before[0] + receiver.resources
        tallies[AIRTIME] = self._before[1] + receiver.airtime_s

    def summary(self, rounds: int) -> dict[str, Any]:
        tallies, grid, calibration = self._tallies, self._grid, self._link.calibration
        points, rounds = self._link.dispatcher.membership.points, max(rounds, 1)

        def papr(key: str) -> float | None:
            return tallies[key] / tallies["waveforms"] if tallies["waveforms"] else None

        return {
            "devices": len(points),
            "points": sum(points.values()),
            "skipped_rows": int(sum(under(NODE_SKIPPED, tallies).values())),
            "radio": {
                "backend": grid.radio.backend,
                "framing": grid.radio.framing,
                "antennas": len(self._link.receiver.antennas.live),
                "carrier_hz": grid.carrier_hz,
                "tone_spacing_hz": grid.spacing_hz,
                "pages_per_round": tallies["pages"] / rounds,
                "pilot_tones_per_round": tallies["pilots"] / rounds,
                "airtime_s_per_round": tallies["airtime_s"] / rounds,
                "occupied_bandwidth_hz": tallies["bandwidth_hz"] / rounds,
                "papr_db": papr("papr_db"),
                "papr_without_phases_db": papr("papr_without_phases_db"),
                "retakes": {fault: int(tallies[fault]) for fault in FAULTS},
                "pages_with_background_subtracted": int(tallies["subtracted"]),
                "pages_with_packets_cut": int(tallies["cut"]),
                "erased_tones": int(tallies["erased"]),
                "nodes": {
                    name: {
                        k: getattr(node, k) for k in ("offset_ppm", "gain_db", "power_db", "fading")
                    }
                    for name, node in sorted(calibration.nodes.items())
                },
            },
        }

    def note(self, summed: RadioSum) -> None:
        tallies = self._tallies
        self._note_totals()
        for fault, count in summed.faults.items():
            tallies[fault] += count
        for page in summed.pages:
            tallies["pages"] += 1
            tallies["pilots"] += sum(map(len, page.layout.pilots.values()))
            tallies["subtracted"] += page.frozen
            tallies["cut"] += page.found is not None and page.found.spectrum.kept < 1
            tallies["erased"] += int(page.reception.erased.sum())
        tallies["airtime_s"] += round(summed.airtime_s, 9)
        tallies["bandwidth_hz"] += occupied_bandwidth_hz(self._grid, summed.pages[0])
        for with_phases_db, without_db in summed.papr_db:
            tallies["waveforms"] += 1
            tallies["papr_db"] += with_phases_db
            tallies["papr_without_phases_db"] += without_db


def occupied_bandwidth_hz(grid: ToneGrid, page: CapturedPage) -> float:
    """The width that holds 99% of the power received on the lit tones."""
    energy = np.zeros(grid.size)
    if page.found:
        energy[grid.usable] = (page.found.spectrum.energy * ~page.found.hit)[grid.usable]
    energy[page.expected.empty] = 0
    below = np.cumsum(np.fft.fftshift(energy))
    low, high = np.searchsorted(below, below[-1] * np.array([0.005, 0.995]))
    return float(high - low + 1) * grid.spacing_hz
