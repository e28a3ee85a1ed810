"""Where each node's loop is, and how its crystal moves, so that frames can be written in step.

A loop that is never restarted keeps its phase. Only the nodes' phases against each other matter,
since the server finds each frame in its capture. One crystal drives a radio's carrier and its
samples, so the carrier's error says how fast its loop slips.
"""

from dataclasses import dataclass

from common.phy.frames import symbol_samples, sync_samples
from common.phy.tone_grid import MAX_OFFSET_PPM
from common.protocol import messages as m
from common.randomness import device_ids
from edge_server.link.receiver import Received
from edge_server.link.transmissions import Transmissions
from edge_server.phy.frame_detector import Arrival
from edge_server.phy.frame_sync import SyncSearch, sync_capture_samples
from edge_server.phy.tracking import correction_hz, crystal_ppm

_SYNC_CAPTURES = 4  # a node may be in a fade, or under a packet
_LEAST_DRIFT_WEIGHT = 0.25
_DRIFT_MEMORY_S = 20.0  # a crystal settles


@dataclass
class _Loop:
    time_s: float  # on the bench's clock, at which the next two held
    rotation: float
    offset_ppm: float
    drift_ppm_per_s: float = 0.0
    looks: int = 0

    def ppm_at(self, time_s: float) -> float:
        since_s = time_s - self.time_s
        ppm = self.offset_ppm + self.drift_ppm_per_s * since_s / (1 + since_s / _DRIFT_MEMORY_S / 2)
        return min(max(ppm, -MAX_OFFSET_PPM), MAX_OFFSET_PPM)


class Alignment:
    def __init__(self, air: Transmissions) -> None:
        self._dispatcher, self._receiver, self._nodes = air.dispatcher, air.receiver, air.nodes
        self._grid, self._measured = air.grid, air.calibration.nodes
        self._loops: dict[str, _Loop] = {}
        self.symbols = 0  # of the loops that run
        self._load_s = 0.0  # from the last orders to their capture

    def holds(self, names: list[str]) -> bool:
        return all(self._nodes[name].phase == "aligned" for name in names)

    def sync(self, names: list[str], symbols: int) -> tuple[list[str], Received]:
        """Start every loop anew, and find them all in one capture. Returns those not found."""
        receiver, ordered_s = self._receiver, self._receiver.bench_clock_s()
        self._nodes.on("slipped", self._nodes)
        playing = self._dispatcher.ask({name: self._probe(name, symbols) for name in names})
        self.symbols, self._load_s = symbols, receiver.bench_clock_s() - ordered_s
        found: dict[str, _Loop] = {}
        count = sync_capture_samples(self._grid, len(self._measured))
        for _ in range(_SYNC_CAPTURES):
            now_s, heard = receiver.bench_clock_s(), receiver.hear(count=count)
            receiver.resources += len(self._grid.usable) * count // self._grid.size
            shown = self.syncs_in(heard, list(playing))
            # Each capture begins anywhere. A node that an earlier one showed ties the two together.
            tie = next((found[n].rotation - shown[n][0] for n in shown if n in found), None)
            found = {} if tie is None and len(shown) > len(found) else found
            for name, (place, residual_hz) in shown.items() if tie is not None or not found else ():
                drift = self._loops[name].drift_ppm_per_s if name in self._loops else 0.0
                ppm = crystal_ppm(self._grid, self._measured[name], residual_hz)
                found[name] = _Loop(now_s, place + (tie or 0), ppm, drift)
            if len(found) == len(playing):
                break
        self._loops |= found
        self._nodes.on("synced", found)
        return [name for name in names if name not in found], heard

    def syncs_in(self, heard: Received, names: list[str]) -> dict[str, tuple[int, float]]:
        if not heard.is_whole:
            return {}
        count = sync_capture_samples(self._grid, len(self._measured))
        search = SyncSearch(self._grid, heard.live[:, :count], self._length)
        loops = ((n, sync_samples(self._grid, self.symbols, device_ids([n]))) for n in names)
        return {name: place for name, loop in loops if (place := search.find(loop))}

    def foresee(self, names: list[str]) -> dict[str, int]:
        """Each node's rotation for a frame that is ordered now. Also moves on its frequency."""
        self._ordered_s = self._receiver.bench_clock_s()
        time_s, self._rotations = self._middle_s(self._ordered_s + self._load_s), {}
        for name in names:
            loop, ppm = self._loops[name], self._loops[name].ppm_at(time_s)
            slip_s = 1e-6 * (loop.offset_ppm + ppm) / 2 * (time_s - loop.time_s)
            self._rotations[name] = round(loop.rotation + slip_s * self._grid.radio.sample_rate_hz)
            self._measured[name].offset_ppm = ppm
        return {name: rotation % self._length for name, rotation in self._rotations.items()}

    def correct(self, captured_s: float, arrivals: dict[str, Arrival]) -> None:
        """By how late each node was, in samples, and how far off frequency."""
        time_s, self._load_s = self._middle_s(captured_s), captured_s - self._ordered_s
        # Those that sat out still count from where the others were meant to be.
        common = sum(each.late_samples for each in arrivals.values()) / max(len(arrivals), 1)
        for name, arrival in arrivals.items():
            ppm = crystal_ppm(self._grid, self._measured[name], arrival.residual_hz)
            loop, since_s = self._loops[name], time_s - self._loops[name].time_s
            weight = max(1 / (loop.looks + 1.5), _LEAST_DRIFT_WEIGHT) / (since_s + 0.05)
            drift = loop.drift_ppm_per_s + weight * (ppm - loop.ppm_at(time_s))
            rotation = self._rotations[name] - arrival.late_samples + common
            self._loops[name] = _Loop(time_s, rotation, ppm, drift, loop.looks + 1)

    @property
    def _length(self) -> int:
        return self.symbols * symbol_samples(self._grid)

    def _middle_s(self, start_s: float) -> float:
        return start_s + self._length / self._grid.radio.sample_rate_hz / 2

    def _probe(self, name: str, symbols: int) -> m.Probe:
        node = self._measured[name]
        return m.Probe("sync", node.gain_db, correction_hz(self._grid, node), symbols=symbols)
