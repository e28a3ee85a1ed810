"""The run folder of a user's own task."""

import collections
import time
from typing import Any, Self

import msgspec

from common.arrays import Floats
from common.plugins.registry import Need
from common.protocol import messages as m
from common.settings.experiment import Settings
from common.storage import write_json
from edge_server.link.radio_link import RadioLink
from edge_server.link.sums import RadioSum
from edge_server.run.loop import SAVE_EVERY_S, SUMMARY_VERSION
from edge_server.run.radio_account import RadioAccount, node_rows, radio_columns
from edge_server.store import run_folder
from edge_server.store.recording import Recorder
from edge_server.store.round_table import RoundTables
from edge_server.store.run_folder import RunFolder


class TaskRecord:
    def __init__(
        self,
        folder: RunFolder,
        settings: Settings,
        fidelity: str,
        task: Need,
        link: RadioLink | None,
    ) -> None:
        folder.begin(settings)
        self._path, self._link = folder.path, link
        self._tables = RoundTables(folder.path, ("round", "devices", "tones"), 0, radio=bool(link))
        self._account = link and RadioAccount(link, collections.defaultdict(float))
        self._recorder = Recorder(folder.path / run_folder.RECORDING, settings)
        self._summary: dict[str, Any] = {
            "format_version": SUMMARY_VERSION,
            "status": "unfinished",
            "fidelity": fidelity,
            "task": task.name,
            "task_version": task.version,
            "rounds": 0,
        }
        self._save()

    def note(
        self, request: m.Request, tones: int, total: Floats, devices: int, summed: RadioSum | None
    ) -> None:
        row = (request.round, devices, tones)
        if summed and self._account:
            self._account.note(summed)
            self._tables.append((*row, *radio_columns(summed)), node_rows(summed))
            notes = {"coding": msgspec.to_builtins(request.coding), "total": total.tolist()}
            self._recorder.write(request.round, summed, notes)
        else:
            self._tables.append(row)
        self._summary["rounds"] = request.round
        if time.monotonic() - self._saved_s > SAVE_EVERY_S:
            self._save()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._summary["status"] = "stopped" if kind else "finished"
        self._save()

    def _save(self) -> None:
        """The summary confirms the rows, as a checkpoint does."""
        self._tables.flush()
        if self._link and self._account:
            write_json(self._path / run_folder.CALIBRATION, self._link.calibration)
            self._summary |= self._account.summary(self._summary["rounds"])
        write_json(self._path / run_folder.SUMMARY, self._summary)
        self._saved_s = time.monotonic()
