"""A look into a run folder, where any file may be missing, damaged or replaced at any moment."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np

from common.jobs import file_names as names
from common.settings.experiment import KMEANS
from edge_server.nodes import KnownData
from edge_server.phy.calibration import read_calibration
from edge_server.store.status import read_status

ReadT = TypeVar("ReadT")
_MOST_CENTROIDS = 2000


class Saved(msgspec.Struct):
    """What is shown of a checkpoint of any release, with its job's facts and its settings."""

    round: int
    rounds: int
    fidelity: str
    scheme: str
    job: str = KMEANS
    task: str = ""
    curves: list[str] = msgspec.field(default_factory=lambda: ["inertia"])
    features: list[str] = []
    centroids: list[list[float]] = []  # a row for each of the first two features
    classes: list[str] = []
    privacy: dict[str, Any] = {}
    nodes: dict[str, KnownData] = {}


class _Sharing(msgspec.Struct, frozen=True):
    statement: str = ""


class _Radio(msgspec.Struct, frozen=True):
    sharing: _Sharing = _Sharing()
    unheard_nodes: list[str] = []


class Summary(msgspec.Struct):
    """What is shown of summary.json."""

    status: str
    rounds: int
    fidelity: str
    task: str = ""
    inertia: float | None = None
    pooled_inertia: float | None = None
    metrics: dict[str, float | None] | None = None
    unscored_nodes: list[str] = []
    caution: str | None = None
    radio: _Radio = _Radio()


class LinkTest(msgspec.Struct):
    passed: bool
    causes: list[str]
    snr_db: float | None = None
    rms_error: float | None = None
    law: float | None = None
    law_selective: float | None = None


class Glance:
    def __init__(self, folder: Path) -> None:
        self.folder, self.damaged = folder.resolve(), list[str]()
        self.status = status = self.read(names.STATUS, read_status)
        # Until it has begun, the results in its folder are those of the run that it replaces.
        self.is_blank = bool(status and status.is_preparing and not status.round)
        self.saved = self.read(names.CHECKPOINT, _read_saved)
        self.calibration = self.read(names.CALIBRATION, read_calibration)
        self.test = self.read(names.LINKTEST, lambda path: _typed(path, LinkTest))
        self.summary = None
        if not (status and status.is_live):
            self.summary = self.read(names.SUMMARY, lambda path: _typed(path, Summary))

    def read(self, name: str, reader: Callable[[Path], ReadT]) -> ReadT | None:
        """None also for a link that leads out of the folder."""
        try:
            path = (self.folder / name).resolve()
            is_stale = name in names.RESULTS and self.is_blank
            if path.parent == self.folder and path.is_file() and not is_stale:
                return reader(path)
        except FileNotFoundError:
            pass
        except Exception:  # zip, zlib, JSON, CSV and numpy each fail in ways of their own
            self.damaged.append(name)
        return None


def _typed(path: Path, kind: type[ReadT]) -> ReadT:
    return msgspec.convert(json.loads(path.read_bytes()), kind)


def _read_saved(path: Path) -> Saved:
    """A loop's own state may be large, and is not read."""
    with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
        header = json.loads(file["header"].tobytes())
        shown = {key: header["settings"].get(key, {}) for key in ("rounds", "scheme", "privacy")}
        saved = msgspec.convert(header.get("state", {}).get("facts", {}) | header | shown, Saved)
        if saved.features:
            centroids = file["job.centroids" if "job" in header else "centroids"]
            saved.centroids = np.nan_to_num(centroids[:_MOST_CENTROIDS, :2]).T.tolist()
    return saved
