"""The account that a run keeps of the air, whatever it sums."""

from typing import Any

import numpy as np

from common.phy.tone_grid import ToneGrid
from common.wording import spreadsheet_text
from edge_server.link.radio_link import RadioLink
from edge_server.link.sums import RadioSum
from edge_server.phy.capture_check import FAULTS
from edge_server.phy.interference import View
from edge_server.store.checkpoint import Tally

_OF_A_NODE = ("offset_ppm", "gain_db", "power_db", "fading")


def radio_figures(summed: RadioSum) -> dict[str, Any]:
    return {
        "captures": summed.captures,
        "retakes": summed.faults.total(),
        "airtime_s": round(summed.airtime_s, 9),
        "snr_db": round(-10 * float(np.log10(max(summed.reception.noise_power, 1e-30))), 2),
        "bench_s": round(summed.bench_s, 6),
    }


def node_rows(round_: int, summed: RadioSum) -> list[dict[str, Any]]:
    """A row for every node in the sum. It is blank if a stranger or a fade hid its pilots."""
    rows = {
        name: {"round": round_, "node": spreadsheet_text(name), "weight": round(weight, 3)}
        for name, weight in summed.weights.items()
    }
    for page in summed.pages:
        for name, reading in page.verdict.readings.items():
            for column, digits in {"offset_ppm": 4, "residual_hz": 1, "power_db": 2}.items():
                rows[name][column] = round(getattr(reading, column), digits)
    return list(rows.values())


def add_sum(tally: Tally, summed: RadioSum, grid: ToneGrid) -> None:
    tally.heard = sorted({*tally.heard, *summed.answers})
    for fault, count in summed.faults.items():
        tally.retakes[fault] = tally.retakes.get(fault, 0) + count
    for page in summed.pages:
        tally.frames += page.is_frame
        tally.pages += not page.is_frame
        tally.pilots += page.pilots
        tally.subtracted += page.frozen
        tally.cut += bool(page.found and page.found.kept < 1)
        tally.erased += int(page.reception.erased.sum())
    tally.airtime_s += round(summed.airtime_s, 9)
    first = summed.pages[0]
    tally.bandwidth_hz += occupied_bandwidth_hz(grid, first.found.views if first.found else [])
    for with_phases_db, without_db in (x.papr_db for x in first.answers.values() if x.papr_db):
        tally.waveforms += 1
        tally.papr_db += with_phases_db
        tally.papr_without_phases_db += without_db


def radio_summary(link: RadioLink, tally: Tally, rounds: int) -> dict[str, Any]:
    grid, rounds, waveforms = link.grid, max(rounds, 1), tally.waveforms
    nodes = sorted(link.calibration.nodes.items())
    return {
        "backend": grid.radio.backend,
        "framing": grid.radio.framing,
        "antennas": len(link.receiver.antennas.live),
        "carrier_hz": grid.carrier_hz,
        "tone_spacing_hz": grid.spacing_hz,
        "pages_per_round": tally.pages / rounds,
        "frames_per_round": tally.frames / rounds,
        "pilot_tones_per_round": tally.pilots / rounds,
        "airtime_s_per_round": tally.airtime_s / rounds,
        "occupied_bandwidth_hz": tally.bandwidth_hz / rounds,
        "papr_db": tally.papr_db / waveforms if waveforms else None,
        "papr_without_phases_db": tally.papr_without_phases_db / waveforms if waveforms else None,
        "retakes": {fault: int(tally.retakes.get(fault, 0)) for fault in FAULTS},
        "pages_with_background_subtracted": int(tally.subtracted),
        "pages_with_packets_cut": int(tally.cut),
        "erased_tones": int(tally.erased),
        "unheard_nodes": sorted(link.nodes.known().keys() - tally.heard) if tally.heard else [],
        "nodes": {name: {key: getattr(node, key) for key in _OF_A_NODE} for name, node in nodes},
        **link.shared.account(),
    }


def occupied_bandwidth_hz(grid: ToneGrid, views: list[View]) -> float:
    """The width that holds 99% of the power received on the lit tones."""
    energy = np.zeros(grid.size)
    for view in views:
        lit = np.r_[view.payload, view.pilots]
        energy[lit] += (view.level * ~view.hit)[lit]
    below = np.cumsum(np.fft.fftshift(energy))
    low, high = np.searchsorted(below, below[-1] * np.array([0.005, 0.995]))
    return float(high - low + 1) * grid.spacing_hz
