"""What the page shows of a run folder. Any file may be missing, or be replaced at any moment."""

import contextlib
import json
import math
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from edge_server.store import run_folder
from edge_server.store.round_table import ROUNDS

_MOST_POINTS, _MOST_CENTROIDS, _MOST_WARNINGS = 1000, 2000, 8
_LOG_TAIL_BYTES, _MOST_BYTES = 2**16, 2**22
_QUIET_S = 4.0
_UNREADABLE = (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile)


class FolderView:
    def __init__(self, folder: Path) -> None:
        self._folder = folder.resolve()
        self._start_curve(b"")

    def state(self) -> dict[str, Any]:
        state: dict[str, Any] = {"name": self._folder.name, "status": "waiting for the run"}
        for part in (
            self._freshness,
            self._checkpoint,
            self._curve,
            self._air,
            self._log,
            self._end,
        ):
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
        paths = [self._folder / name for name in (run_folder.AIR, ROUNDS)]
        age_s = time.time() - max(path.stat().st_mtime for path in paths if path.exists())
        return {"status": "running" if age_s < _QUIET_S else f"no news for {age_s:.0f} s"}

    def _checkpoint(self) -> dict[str, Any]:
        with np.load(self._path(run_folder.CHECKPOINT), allow_pickle=False) as file:
            header, centroids = json.loads(file["header"].tobytes()), file["centroids"]
        return {
            "round": header["round"],
            "rounds": header["settings"]["rounds"],
            "features": header["features"][:2],
            "centroids": np.nan_to_num(centroids[:_MOST_CENTROIDS, :2]).T.tolist(),
        }

    def _start_curve(self, last_line: bytes) -> None:
        self._offset, self._last_line, self._every = 0, last_line, 1
        self._points: list[tuple[int, float]] = []

    def _curve(self) -> dict[str, Any]:
        """Reads only what is new, and keeps evenly spaced rounds."""
        with self._path(ROUNDS).open("rb") as file:
            if not file.readline().startswith(b"round,inertia,"):
                return {}
            file.seek(max(self._offset - len(self._last_line), 0))
            if file.read(len(self._last_line)) != self._last_line:  # a resume has cut it back
                self._start_curve(b"")
            file.seek(self._offset)
            for line in file.readlines(_MOST_BYTES):
                if line.endswith(b"\n"):
                    self._offset, self._last_line = self._offset + len(line), line
                    self._note(*line.split(b",")[:2])
        return {"curve": list(zip(*self._points, strict=True))}

    def _note(self, round: bytes, inertia: bytes = b"") -> None:
        if (
            round.isdigit()
            and inertia
            and int(round) % self._every == 0
            and math.isfinite(float(inertia))
        ):
            self._points.append((int(round), float(inertia)))
        if len(self._points) > _MOST_POINTS:
            self._every *= 2
            self._points = [point for point in self._points if point[0] % self._every == 0]

    def _air(self) -> dict[str, Any]:
        air = self._json(run_folder.AIR)
        return {
            "air": {key: value for key, value in air.items() if key not in ("errors", "example")}
        }

    def _log(self) -> dict[str, Any]:
        with self._path(run_folder.EVENTS).open("rb") as file:
            file.seek(max(file.seek(0, 2) - _LOG_TAIL_BYTES, 0))
            lines = file.read().decode(errors="replace").splitlines()
        said = [(line[11:19], line.partition(" WARNING ")[2]) for line in lines]
        return {"warnings": [each for each in said if each[1]][::-1][:_MOST_WARNINGS]}

    def _end(self) -> dict[str, Any]:
        if (self._folder / run_folder.LINKTEST).exists():
            return {"status": "passed" if self._json(run_folder.LINKTEST)["passed"] else "failed"}
        summary = self._json(run_folder.SUMMARY)
        ended = {} if summary["status"] == "unfinished" else {"status": summary["status"]}
        return ended | {"round": summary["rounds"], "inertia": summary.get("inertia")}
