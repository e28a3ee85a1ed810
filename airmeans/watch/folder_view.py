"""What the page shows of a run folder: its account, and what the plots need."""

import contextlib
import csv
import math
import threading
from pathlib import Path
from typing import Any

import msgspec

from airmeans.results.account import Account
from airmeans.results.glance import Glance
from common.errors import AirmeansError, plain
from common.jobs import file_names as names
from common.wording import from_spreadsheet_text, quietly
from edge_server.store.air_log import read_air

_MOST_POINTS, _MOST_BYTES = 1000, 2**22


class _Thinned:
    """Evenly spaced points of a curve that grows."""

    def __init__(self) -> None:
        self.points: list[tuple[int, float, int]] = []
        self._seen, self._every = 0, 1

    def add(self, round: int, value: float, devices: int) -> None:
        if math.isfinite(value):
            self._seen += 1
            self.points += [(round, value, devices)] * (self._seen % self._every == 0)
        if len(self.points) > _MOST_POINTS:
            self.points, self._every = self.points[1::2], 2 * self._every


class _Yardstick(threading.Thread):
    """Pooled k-means, worked out beside the page, which must not wait for it."""

    def __init__(self, folder: Path) -> None:
        super().__init__(daemon=True)
        self._folder = folder
        self.pooled: float | None = None

    def run(self) -> None:
        from airmeans.analysis.baselines import pooled_baseline
        from airmeans.results.run import load_run

        with quietly(), contextlib.suppress(AirmeansError, OSError):
            if dataset := (run := load_run(self._folder))._data_at_hand():
                self.pooled = pooled_baseline(run, dataset.points)


class FolderView:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._begin(None)

    def _begin(self, began_at: float | None) -> None:
        """Nothing is kept of an earlier run."""
        self._began_at, self._yardstick = began_at, _Yardstick(self._folder)
        self._names = ["inertia"]  # of the columns that have a curve, until a checkpoint says
        self._places: dict[str, int] = {}
        self._thinned: dict[str, _Thinned] = {}
        self._offset, self._last_line = 0, b""

    def state(self) -> dict[str, Any]:
        seen = Glance(self._folder)
        if (began_at := seen.status.began_at if seen.status else None) != self._began_at:
            self._begin(began_at)
        state: dict[str, Any] = {"began_at": began_at}
        if saved := seen.saved:
            self._names = saved.curves
        if saved and saved.features:
            state |= {"features": [*map(plain, saved.features[:2])], "centroids": saved.centroids}
            if not (self._yardstick.ident or (seen.summary and seen.summary.pooled_inertia)):
                self._yardstick.start()
        if air := seen.read(names.AIR, read_air):
            state["air"] = msgspec.structs.replace(air, errors=[], example=None)
        state["curves"] = seen.read(names.ROUNDS, self._curves) or []
        state["report"] = seen.read(names.REPORT, lambda path: plain(str(path)))
        return state | vars(Account(seen, self._yardstick.pooled))

    def _curves(self, path: Path) -> list[list[Any]]:
        """Each has its name, and by round the values and the devices. Reads only what is new."""
        with path.open("rb") as file:
            header = next(csv.reader([file.readline().decode("utf-8-sig")]))
            columns = {from_spreadsheet_text(name): place for place, name in enumerate(header)}
            places = {name: columns[name] for name in self._names if name in columns}
            devices = columns["devices"]
            file.seek(max(self._offset - len(self._last_line), 0))
            # A resume cuts the file back, and a new metric has it written anew.
            if file.read(len(self._last_line)) != self._last_line or places != self._places:
                self._offset, self._places = 0, places
                self._thinned = {name: _Thinned() for name in places}
            file.seek(self._offset)
            for line in file.readlines(_MOST_BYTES):
                if line.endswith(b"\n"):
                    cells = line.strip().split(b",")
                    if cells[0].isdigit():
                        values = [float(cells[place] or "nan") for place in places.values()]
                        for curve, value in zip(self._thinned.values(), values, strict=True):
                            curve.add(int(cells[0]), value, int(cells[devices]))
                    self._offset, self._last_line = self._offset + len(line), line
        curves = ((plain(name), curve.points) for name, curve in self._thinned.items())
        return [[name, *zip(*points, strict=True)] for name, points in curves if points]
