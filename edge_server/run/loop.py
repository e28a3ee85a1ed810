"""A run from its start or its checkpoint to its end, at any fidelity."""

import collections
import hashlib
import math
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import msgspec
import numpy as np

from common.arrays import Floats
from common.errors import changed_since_start, log
from common.kmeans.local_sums import Totals
from common.kmeans.private.scheme import PrivateScheme
from common.kmeans.result_files import write_centroids
from common.kmeans.scheme import Heard, Scheme, Sent, SumsScheme
from common.kmeans.schemes import SCHEMES, started_scheme
from common.kmeans.start import Start
from common.settings.experiment import Settings, filled
from common.storage import csv_text, write_json, write_text
from edge_server.run.cost import BROADCAST, LINK_NUMBERS, cost_of
from edge_server.store import run_folder
from edge_server.store.checkpoint import Checkpoint, write_checkpoint
from edge_server.store.round_table import RoundTables
from edge_server.store.run_folder import RunFolder

SUMMARY_VERSION = 1
COLUMNS = ("round", "inertia", "loss", "devices", "sum_error")
SAVE_EVERY_S = 0.5
_SCHEME_VERSION = "the version of the scheme"


@dataclass(frozen=True)
class NodeStatus:
    name: str
    state: str
    power_db: float | None
    offset_ppm: float | None


@dataclass
class Control:
    """The caller's hold on a run."""

    stop: threading.Event = field(default_factory=threading.Event)
    on_round: Callable[[int, float | None], None] = lambda round, inertia: None
    nodes: Callable[[], list[NodeStatus]] = list  # set by the server, for a live view
    gathered: bool = False  # set by the server once its nodes have joined


@dataclass(frozen=True)
class RoundResult:
    heard: Heard
    # The rest only scores the round. `exact` steers the update on the `exact` channel alone.
    exact: Totals | None = None
    inertia: float | None = None
    radio_columns: tuple[float, ...] = ()
    node_rows: Sequence[tuple[Any, ...]] = ()


def broadcast_of(scheme: Scheme, round: int) -> Sent:
    return {"centroids": scheme.centroids, **scheme.broadcast(round)}


def update(scheme: Scheme, result: RoundResult) -> Floats | None:
    """Move the centroids. Returns the scheme's estimate of the pulls, if it has one."""
    if not result.heard.share:
        return None
    if result.exact and isinstance(scheme, SumsScheme) and not result.heard.energy.size:
        scheme.move(result.exact, result.heard)
        return result.exact.pull
    return scheme.update(result.heard)


def round_costs(scheme: Scheme, sent: Sent) -> dict[str, float]:
    """A checkpoint keeps these, so that a report needs no plug-in."""
    broadcast = sum(np.size(array) for array in sent.values())
    return {"tones": scheme.tones(), "reported": scheme.reported(), "broadcast": broadcast}


def privacy_summary(guarantee: dict[str, Any], fidelity: str) -> dict[str, Any]:
    terms = f"(ε = {guarantee['epsilon']:g}, δ = {guarantee['delta']:g})-differential privacy"
    statement = f"All that left each node has {terms}, for adding or removing one point."
    if fidelity == "testbed":
        statement += (
            " The scores, labels and pictures here come from the data itself, and have none."
        )
    elif fidelity == "simulate":
        statement = f"This shows the quality under {terms}, but protects nothing"
        statement += ": its noise follows from the seed."
    return guarantee | {"protects": fidelity != "simulate", "statement": statement}


class KMeansRun:
    def __init__(
        self, settings: Settings, start: Start, fidelity: str, folder: RunFolder | None
    ) -> None:
        resumed = folder.resumed if folder else None
        self.start = start = resumed.start if resumed else start
        data = filled(settings.data, columns=start.features)
        self.settings = filled(
            msgspec.structs.replace(settings, data=data), clusters=len(start.centroids)
        )
        self.scheme = started_scheme(settings, start)
        self.round = resumed.round if resumed else 0
        self.digests = dict(resumed.digests) if resumed else {}
        self.tallies: dict[str, float] = collections.defaultdict(float)
        self.rows: list[tuple[Any, ...]] = []  # only of a run without a folder
        self.last_heard: Heard | None = None
        self._fidelity, self._folder = fidelity, folder
        self._tables: RoundTables | None = None
        if resumed:
            self.scheme.restore(resumed.state)
            self.tallies.update(resumed.tallies)
        if LINK_NUMBERS not in self.tallies:  # the census; and the rounds of an older checkpoint
            census = (not settings.privacy.epsilon) + (not settings.data.range) * 2 * len(
                start.features
            )
            costs = round_costs(self.scheme, broadcast_of(self.scheme, 1) if self.round else {})
            self.tallies[LINK_NUMBERS] = start.devices * (census + self.round * costs["reported"])
            self.tallies[BROADCAST] = self.round * costs["broadcast"]
        if not (plugin := SCHEMES[settings.scheme]).built_in:
            if self.digests.get(_SCHEME_VERSION, plugin.need.version) != plugin.need.version:
                log.warning("The %s has changed since round %d.", plugin, self.round)
            self.digests[_SCHEME_VERSION] = plugin.need.version

    @property
    def centroids(self) -> Floats:
        """In the data's units."""
        return self.scheme.centroids * self.start.scale

    @property
    def done(self) -> bool:
        return self.round >= self.settings.rounds or self.scheme.converged

    def pin(self, what: str, digest: str) -> None:
        """Remember a fingerprint, and refuse a resume in which it differs."""
        if self.digests.setdefault(what, digest) != digest:
            raise changed_since_start(what)

    def pin_init(self, init: Floats | None) -> None:
        self.pin("init", "" if init is None else hashlib.sha256(init.tobytes()).hexdigest())

    def open(self, *, radio: bool) -> None:
        """Begin to write. Until here a refused resume has changed nothing."""
        if self._folder is None:
            return
        path = self._folder.path
        self._folder.begin(self.settings)
        self._tables = RoundTables(path, COLUMNS, self.round, radio=radio)
        if self.round:
            log.info("Resuming after round %d.", self.round)
        self._save()

    def run(self, play: Callable[[int, Sent], RoundResult], control: Control) -> None:
        saved_s = time.monotonic()
        while not (self.done or control.stop.is_set()):
            result = play(self.round + 1, broadcast_of(self.scheme, self.round + 1))
            pull = update(self.scheme, result)
            self.round += 1
            self._record(result, pull)
            control.on_round(self.round, result.inertia)
            must = isinstance(self.scheme, PrivateScheme) and self.scheme.asks_anew
            if must or time.monotonic() - saved_s > SAVE_EVERY_S:
                self._save()
                saved_s = time.monotonic()

    def _record(self, result: RoundResult, pull: Floats | None) -> None:
        loss = error = None
        if exact := result.exact:
            loss = exact.loss(self.start.scale)
            size = exact.pull.ravel()
            if pull is not None and (squared_size := float(size @ size)):
                difference = pull.ravel() - size
                error = math.sqrt(float(difference @ difference)) / math.sqrt(squared_size)
        row = (self.round, result.inertia, loss, result.heard.devices, error, *result.radio_columns)
        self.last_heard = heard = result.heard
        self.tallies[BROADCAST] += sum(np.size(array) for array in heard.sent.values())
        self.tallies[LINK_NUMBERS] += self.scheme.reported() * heard.devices
        if self._tables:
            self._tables.append(row, result.node_rows)
        else:
            self.rows.append(row)

    def _save(self) -> None:
        if self._folder is None or self._tables is None:
            return
        self._tables.flush()
        if self.last_heard or not self.round:
            sent = self.last_heard.sent if self.last_heard else {"centroids": self.scheme.centroids}
            self.tallies |= round_costs(self.scheme, sent)
        checkpoint = Checkpoint(
            self._fidelity,
            self.settings,
            self.round,
            bool(self.scheme.converged),
            self.start,
            self.centroids,
            self.scheme.state(),
            self.digests,
            self.tallies,
        )
        write_checkpoint(self._folder.path / run_folder.CHECKPOINT, checkpoint)

    def finish(self, scores: dict[str, Any]) -> dict[str, Any]:
        """Write the final files, and return the summary. `scores` is added to it."""
        status = "converged" if self.round < self.settings.rounds else "finished"
        summary: dict[str, Any] = {
            "format_version": SUMMARY_VERSION,
            "status": status if self.done else "stopped",
            "fidelity": self._fidelity,
            "scheme": self.settings.scheme,
            "rounds": self.round,
            "devices": self.start.devices,
            "points": self.start.census.count,
            "skipped_rows": 0,
            "features": list(self.start.features),
            "clusters": len(self.start.centroids),
            "inertia": None,
            "loss": None,
            "air_resources_per_round": self.scheme.tones(),
            "link_values_per_round": self.scheme.reported() * self.start.devices,
            "cost": cost_of(
                self.settings, self.tallies | {"tones": self.scheme.tones()}, self.round
            ),
        } | scores
        if isinstance(self.scheme, PrivateScheme):
            summary["privacy"] = privacy_summary(self.scheme.guarantee(), self._fidelity)
            summary["points"] = summary["points"] or summary["privacy"]["points_estimate"]
        if self._folder:
            path = self._folder.path
            self._save()
            write_centroids(path / run_folder.CENTROIDS, self.start.features, self.centroids)
            if self.last_heard and self.last_heard.energy.size:
                energy = self.last_heard.energy + self.last_heard.noise_power
                rows = enumerate(np.maximum(energy, 0).tolist())
                write_text(path / run_folder.TONES, csv_text([("tone", "energy"), *rows]))
            write_json(path / run_folder.SUMMARY, summary)
        return summary
