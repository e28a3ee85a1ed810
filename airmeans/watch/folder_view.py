"""What the page shows of a run folder. Any file may be missing, or be replaced at any moment."""

import contextlib
import csv
import json
import math
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from common.jobs import file_names as names
from common.jobs.job import finals_of
from common.wording import from_spreadsheet_text

_MOST_POINTS, _MOST_CENTROIDS, _MOST_WARNINGS = 1000, 2000, 8
_LOG_TAIL_BYTES, _MOST_BYTES = 2**16, 2**22
_QUIET_S = 4.0
_UNREADABLE = (OSError, ValueError, LookupError, TypeError, EOFError, csv.Error, zipfile.BadZipFile)


class _Thinned:
    """Evenly spaced points of a curve that grows."""

    def __init__(self) -> None:
        self.points: list[tuple[int, float]] = []
        self._seen, self._every = 0, 1

    def add(self, round: int, value: float) -> None:
        if math.isfinite(value):
            self._seen += 1
            self.points += [(round, value)] * (self._seen % self._every == 0)
        if len(self.points) > _MOST_POINTS:
            self.points, self._every = self.points[1::2], 2 * self._every


class FolderView:
    def __init__(self, folder: Path) -> None:
        self._folder = folder.resolve()
        self._names = ["inertia"]  # of the columns that have a curve, until a checkpoint says
        self._places: dict[str, int] = {}
        self._thinned: dict[str, _Thinned] = {}
        self._offset, self._last_line = 0, b""

    def state(self) -> dict[str, Any]:
        state: dict[str, Any] = {"name": self._folder.name, "status": "waiting for the run"}
        of_the_job = self._freshness, self._checkpoint, self._curves
        for part in (*of_the_job, self._air, self._log, self._end):
            with contextlib.suppress(*_UNREADABLE):
                state |= part()
        return state

    def _path(self, name: str) -> Path:
        if (path := (self._folder / name).resolve()).parent != self._folder or not path.is_file():
            raise FileNotFoundError(name)  # also a link that leads out of the folder
        return path

    def _json(self, name: str) -> dict[str, Any]:
        with self._path(name).open("rb") as file:
            return dict(json.loads(file.read(_MOST_BYTES)))

    def _freshness(self) -> dict[str, Any]:
        paths = [self._folder / name for name in (names.AIR, names.ROUNDS)]
        age_s = time.time() - max(path.stat().st_mtime for path in paths if path.exists())
        return {"status": "running" if age_s < _QUIET_S else f"no news for {age_s:.0f} s"}

    def _checkpoint(self) -> dict[str, Any]:
        """Of any release. Only what is shown is read: a loop's own state may be large."""
        with np.load(self._path(names.CHECKPOINT), allow_pickle=False) as file:
            header = json.loads(file["header"].tobytes())
            self._names, shown = header.get("curves", self._names), {"round": header["round"]}
            if header.get("job") != "open_air":
                shown["rounds"] = header["settings"]["rounds"]
            if features := header.get("state", {"facts": header})["facts"].get("features"):
                centroids = file["job.centroids" if "job" in header else "centroids"]
                shown["features"] = features[:2]
                shown["centroids"] = np.nan_to_num(centroids[:_MOST_CENTROIDS, :2]).T.tolist()
        return shown

    def _curves(self) -> dict[str, Any]:
        """Reads only what is new."""
        with self._path(names.ROUNDS).open("rb") as file:
            header = next(csv.reader([file.readline().decode("utf-8-sig")]))
            columns = {from_spreadsheet_text(name): place for place, name in enumerate(header)}
            places = {name: columns[name] for name in self._names if name in columns}
            file.seek(max(self._offset - len(self._last_line), 0))
            # A resume cuts the file back, and a new metric has it written anew.
            if file.read(len(self._last_line)) != self._last_line or places != self._places:
                self._offset, self._places = 0, places
                self._thinned = {name: _Thinned() for name in places}
            file.seek(self._offset)
            for line in file.readlines(_MOST_BYTES):
                if line.endswith(b"\n"):
                    self._offset, self._last_line = self._offset + len(line), line
                    cells = line.strip().split(b",")
                    for name, place in places.items() if cells[0].isdigit() else ():
                        self._thinned[name].add(int(cells[0]), float(cells[place] or "nan"))
        curves = ((name, curve.points) for name, curve in self._thinned.items())
        return {"curves": [[name, *zip(*points, strict=True)] for name, points in curves if points]}

    def _air(self) -> dict[str, Any]:
        air = self._json(names.AIR)
        with contextlib.suppress(*_UNREADABLE):
            air |= self._json(names.STATUS)["link"]
        return {
            "air": {key: value for key, value in air.items() if key not in ("errors", "example")}
        }

    def _log(self) -> dict[str, Any]:
        with self._path(names.EVENTS).open("rb") as file:
            file.seek(max(file.seek(0, 2) - _LOG_TAIL_BYTES, 0))
            lines = file.read().decode(errors="replace").splitlines()
        said = [(line[11:19], line.partition(" WARNING ")[2]) for line in lines]
        return {"warnings": [each for each in said if each[1]][::-1][:_MOST_WARNINGS]}

    def _end(self) -> dict[str, Any]:
        if (self._folder / names.LINKTEST).exists():
            return {"status": "passed" if self._json(names.LINKTEST)["passed"] else "failed"}
        summary = self._json(names.SUMMARY)
        ended = {} if summary["status"] == "unfinished" else {"status": summary["status"]}
        return ended | {"round": summary["rounds"], "finals": finals_of(summary)}
