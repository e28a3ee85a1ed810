"""The latest from the air, in one file of bounded size: for the live page and for the report."""

import collections
import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path

import msgspec
import numpy as np

from common.arrays import Floats
from common.jobs import file_names as names
from common.phy.tone_grid import ToneGrid
from common.phy.tones import Reception
from common.storage import read_json
from edge_server.link.radio_link import RadioLink
from edge_server.phy.interference import View
from edge_server.store.status import kept_fresh

FORMAT_VERSION = 1
ROLES = {"u": "unused", "e": "empty", "d": "payload", "x": "erased", "p": "pilots"}
LOWEST_DB = -60
_WATERFALL_ROWS, _WATERFALL_COLUMNS = 150, 256
_MOST_ERRORS, _EXAMPLE_TONES, _EXAMPLE_NODES = 400, 60, 8


class Example(msgspec.Struct):
    """The first tones of one round."""

    round: int
    sent: dict[str, list[float]]  # by node, for the first few
    total: list[float]  # of all nodes
    heard: list[float]


class AirState(msgspec.Struct):
    """Levels are in dB over the target, from the lowest frequency to the highest."""

    format_version: int
    carrier_hz: float
    sample_rate_hz: float
    spectrum_db: list[float] = []  # of the last capture
    roles: str = ""  # a letter of `ROLES` for each of its bins
    waterfall: list[bytes] = []  # a row for each capture; a byte is its level over `LOWEST_DB`
    errors: list[tuple[int, float, float]] = []  # with audit: round, the sum's error, its law
    example: Example | None = None


class AirLog:
    def __init__(self, grid: ToneGrid) -> None:
        self._grid, self._last = grid, collections.deque[View](maxlen=1)
        self._rows = collections.deque[bytes](maxlen=_WATERFALL_ROWS)
        self._state = AirState(FORMAT_VERSION, grid.carrier_hz, grid.radio.sample_rate_hz)
        self._every = 1

    def note(self, views: list[View]) -> None:
        for view in views:
            self._last.append(view)
            peaks = self._levels_db(view).reshape(_WATERFALL_COLUMNS, -1).max(axis=1)
            self._rows.append(np.clip(peaks - LOWEST_DB, 0, 255).astype(np.uint8).tobytes())

    def note_example(self, round: int, sent: Mapping[str, Floats], heard: Floats) -> None:
        def first(energy: Floats) -> list[float]:
            return list(energy[:_EXAMPLE_TONES].round(3).tolist())

        shown = {name: first(sent[name]) for name in list(sent)[:_EXAMPLE_NODES]}
        total = np.sum(list(sent.values()), axis=0)
        self._state.example = Example(round, shown, first(total), first(heard))

    def note_error(
        self, link: RadioLink, round: int, sent: Mapping[str, Floats], heard: Reception
    ) -> None:
        """The error law is that for selective fading, plus each node's own measured fading."""
        self.note_example(round, sent, heard.energy)
        each = np.array(list(sent.values()))[:, ~heard.erased]
        if round % self._every or not (size := float(np.linalg.norm(total := each.sum(axis=0)))):
            return
        fading = np.array([link.calibration.nodes[name].fading for name in sent])
        law = ((total + heard.noise_power) ** 2).sum() / len(link.receiver.antennas.live)
        law += fading @ (each**2).sum(axis=1)
        error = float(np.linalg.norm(heard.energy[~heard.erased] - total))
        errors = [*self._state.errors, (round, error / size, float(np.sqrt(law)) / size)]
        if len(errors) > _MOST_ERRORS:
            errors, self._every = errors[1::2], 2 * self._every
        self._state.errors = errors

    def state(self) -> AirState:
        """Any thread may call this."""
        grid, state = self._grid, msgspec.structs.replace(self._state)
        for view in self._last.copy():
            roles, payload = np.full(grid.size, "u"), view.payload
            roles[grid.usable], roles[view.pilots] = "e", "p"
            roles[payload] = np.where(view.hit[payload], "x", "d")
            state.roles, state.waterfall = "".join(np.fft.fftshift(roles)), list(self._rows.copy())
            state.spectrum_db = self._levels_db(view).round(1).tolist()
        return state

    def _levels_db(self, view: View) -> Floats:
        level = np.fft.fftshift(view.level).astype(float)
        return np.asarray(10 * np.log10(np.maximum(level, 10 ** (LOWEST_DB / 10))))


@contextlib.contextmanager
def logging_air(folder: Path, link: RadioLink) -> Iterator[AirLog]:
    log = AirLog(link.grid)
    link.receiver.show = log.note
    with kept_fresh(folder / names.AIR, log.state):
        yield log


def read_air(path: Path) -> AirState:
    return read_json(path, AirState, FORMAT_VERSION)
