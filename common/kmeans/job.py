"""k-means at the server: what it asks of the nodes, what it checks, and how it scores a round."""

import functools
import hashlib
from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np
from msgspec.structs import replace

from common.arrays import Floats
from common.data.dataset import Dataset
from common.errors import PeerError, changed_since_start, log
from common.jobs.file_names import CENTROIDS, LABELS, TONES
from common.jobs.job import JOBS, Figures, Job, JobState, Tables
from common.jobs.link import Call, Devices, Link, Outcome, Sent
from common.jobs.tasks import TASKS
from common.kmeans import result_files as files
from common.kmeans.kernels import PointSet
from common.kmeans.local_sums import Totals
from common.kmeans.scheme import Heard
from common.kmeans.schemes import SCHEMES, new_scheme, scheme_of, started_scheme
from common.kmeans.simulated import SimulatedDevices
from common.kmeans.start import Start, census_numbers, start_for, start_from_nodes
from common.kmeans.tasks import FEATURE_SCALE, RESULT, ROUND, SCORE
from common.phy.tones import Reception
from common.plugins.options import with_options
from common.privacy.guarantee import with_statement
from common.protocol.wire import floats_in
from common.settings.experiment import KMEANS, Settings, filled
from common.storage import under
from common.wording import quietly

_LARGEST_SUM = 1e140
_RELEASES = {1: "0.1", 2: "0.2"}  # by a recording's version
_CHANCE_ABSENCE = 1e-4


class KMeansJob(Job):
    name, curves = KMEANS, ("inertia",)
    columns = ("round", "inertia", "loss", "devices", "sum_error")
    _heard: Heard | None = None  # in the last round
    _scored: tuple[bytes, float] = b"", 0.0  # the last centroids that were scored apart

    @classmethod
    def with_defaults(cls, settings: Settings) -> Settings:
        for name in () if SCHEMES[settings.scheme].built_in else settings.schemes:
            SCHEMES[name]  # a misspelt name would leave its keys unused
        scheme = scheme_of(settings).value
        return with_options(scheme.with_defaults(settings), "scheme", scheme.Options)

    def check(self) -> None:
        if data := self.dataset:
            with quietly():
                start = start_for(self.settings, data, self._init(data.features))
                new_scheme(self.settings, *start.centroids.shape)
        self.needs = (SCHEMES[self.settings.scheme].need,)

    def start(self, link: Link, saved: JobState | None) -> None:
        settings, init = self.settings, self._init(link.features)
        self._link, facts = link, saved.facts if saved else {}
        self._init_digest = "" if init is None else hashlib.sha256(init.tobytes()).hexdigest()
        if facts.get("init", self._init_digest) != self._init_digest:
            raise changed_since_start("init")
        if saved:
            start = Start.of(saved)
        elif link.is_simulated and self.dataset:
            start = start_for(settings, self.dataset, init)
        else:
            start = start_from_nodes(settings, link, init)
        self.began, self.scheme = start, started_scheme(settings, start)
        self._node_inertias: dict[str, float] = facts.get("node_inertias", {})
        self._last_heard: dict[str, int] = facts.get("last_heard", {})
        if saved:
            self.scheme.restore(under("state.", saved.arrays))
        data = filled(settings.data, columns=start.features)
        self.settings = filled(replace(settings, data=data), clusters=len(start.centroids))
        self.opening_numbers = census_numbers(settings, start.devices, len(start.features))

    def simulated(self, nodes: Callable[[], Devices]) -> Devices:
        assert self.dataset is not None
        one_by_one = None if scheme_of(self.settings).built_in else nodes()
        devices = SimulatedDevices(self.settings, self.dataset, self.began, one_by_one)
        self._points = devices.points
        return devices

    @property
    def centroids(self) -> Floats:
        """In the data's units."""
        return self.scheme.centroids * self.began.scale

    @property
    def must_save(self) -> bool:
        return self.scheme.asks_anew

    @property
    def is_repeatable(self) -> bool:
        return not self.settings.privacy.epsilon

    def call(self, round: int) -> Call:
        scheme, fixed = self.scheme, {FEATURE_SCALE: self.began.scale}
        sent = {"centroids": scheme.centroids, **scheme.broadcast(round)}
        if not np.array_equal(sent["centroids"], scheme.centroids):
            fixed[RESULT] = scheme.centroids
        if not scheme.needs_centroids(sent):  # they serve only to score the run
            fixed["centroids"] = np.asarray(sent.pop("centroids"))
        return Call(
            TASKS[ROUND].need,
            round,
            sent,
            scheme.tones(),
            fixed=fixed,
            reported=scheme.reported(),
            takes_erasures=scheme.takes_erasures,
            read=self._checked_round,
        )

    def absorb(self, call: Call, outcome: Outcome) -> Figures:
        inertia, exact = outcome.truth or self._scores_from_nodes(outcome)
        is_partial = len(outcome.told) < len(self._link.points())
        if self.dataset and inertia and (is_partial or (outcome.truth and RESULT in call.fixed)):
            inertia = self._true_inertia()
        pull = self._update(
            call,
            outcome.reception,
            devices=len(outcome.devices),
            share=outcome.share,
            reports=np.vstack([told["report"] for told in outcome.told.values()]),
            exact=exact if self.scheme.takes_exact_sums(call.sent) else None,
            lost=self._note_absences(call.round, outcome),
        )
        self.trouble, loss, error = self.scheme.trouble, None, None
        if exact:
            loss, size = exact.loss(self.began.scale), float(np.linalg.norm(exact.pull))
            if pull is not None and size:
                error = float(np.linalg.norm(pull - exact.pull)) / size
        return {"inertia": inertia, "loss": loss, "sum_error": error}

    def _note_absences(self, round: int, outcome: Outcome) -> float:
        """Returns `Heard.lost`. A device is gone once dropout no longer explains its silence."""
        held = {name: n for devices in self._link.points().values() for name, n in devices.items()}
        self._last_heard |= dict.fromkeys(outcome.devices if held else (), round)
        dropout, total = self.settings.network.dropout, max(sum(held.values()), 1)
        return sum(
            held.get(name, 0) / total * last**2
            for name, last in self._last_heard.items()
            if dropout ** (round - last) < _CHANCE_ABSENCE
        )

    def _true_inertia(self) -> float:
        if self._scored[0] != (key := self.scheme.centroids.tobytes()):
            self._scored = key, self._points.sums(self.scheme.centroids).inertia(self.began.scale)
        return self._scored[1]

    @functools.cached_property
    def _points(self) -> PointSet:
        assert self.dataset is not None
        return PointSet(self.dataset.points / self.began.scale, 0 * self.dataset.device)

    def _update(self, call: Call, got: Reception, **told: Any) -> Floats | None:
        """Move the centroids. Returns the scheme's estimate of the pulls, if it has one."""
        heard = Heard(call.round, call.sent, got.energy, got.noise_power, erased=got.erased, **told)
        self._heard = heard
        return self.scheme.update(heard) if heard.share else None

    def is_done(self, round: int) -> bool:
        return round >= self.settings.rounds or bool(self.scheme.converged)

    def state(self) -> JobState:
        saved, tones = self.began.stored(), self.scheme.tones()
        saved.facts |= {"init": self._init_digest, "node_inertias": self._node_inertias}
        saved.facts |= {"air_resources_per_round": tones, "last_heard": self._last_heard}
        saved.arrays |= {f"state.{name}": array for name, array in self.scheme.state().items()}
        saved.arrays["centroids"] = self.centroids
        return saved

    def finish(self, link: Link) -> tuple[dict[str, Any], Tables]:
        start, scheme, heard = self.began, self.scheme, self._heard
        held = [count for devices in link.points().values() for count in devices.values()]
        summary: dict[str, Any] = {
            "scheme": self.settings.scheme,
            "devices": len(held) or start.devices,
            "points": len(self.dataset.points) if self.dataset else sum(held),
            "features": list(start.features),
            "clusters": len(start.centroids),
            "air_resources_per_round": scheme.tones(),
            "link_values_per_round": scheme.reported() * (len(held) or start.devices),
        }
        tables: Tables = {CENTROIDS: files.centroid_rows(start.features, self.centroids)}
        if not link.is_simulated:
            summary |= self._final_scores_from_nodes(link)
        if self.dataset:
            summary |= self._final_scores(self.dataset, tables)
        if guarantee := scheme.guarantee():
            summary["privacy"] = with_statement(guarantee, link.is_simulated, bool(self.dataset))
            summary["points"] = summary["points"] or guarantee["points_estimate"]
        if heard and not heard.exact:
            energy = np.maximum(heard.energy + heard.noise_power, 0)
            tables[TONES] = [("tone", "energy"), *enumerate(energy.tolist())]
        return summary, tables

    def notes(self, call: Call, outcome: Outcome) -> dict[str, Any]:
        heard = cast(Heard, self._heard)
        return {"share": heard.share, "reports": heard.reports.tolist(), "lost": heard.lost}

    def replay(self, saved: JobState, reception: Reception, notes: dict[str, Any]) -> Call:
        """Of the checkpoint, only the start is used."""
        rounds, release = notes["planned_rounds"], _RELEASES.get(notes["format_version"], "")
        if not self._heard or (rounds, release) != (self.settings.rounds, self.scheme.release):
            state = self.scheme.state() if self._heard else None  # the run was resumed here
            self.settings = replace(self.settings, rounds=rounds)
            self.began = Start.of(saved)
            self.scheme = started_scheme(self.settings, self.began, release)
            if state:
                self.scheme.restore(state)
        call, reports = self.call(notes["round"]), np.array(notes["reports"], dtype=float)
        told = {key: notes[key] for key in ("devices", "share", "lost") if key in notes}
        self._update(call, reception, reports=reports, **told)
        return call

    def replayed(self, saved: JobState) -> tuple[Tables, float, float]:
        start, stored = Start.of(saved), saved.arrays["centroids"]
        found = self.centroids if self._heard else start.centroids * start.scale
        tables: Tables = {CENTROIDS: files.centroid_rows(start.features, found)}
        return tables, np.abs(found - stored).max(), np.ptp(stored, axis=0).max()

    def _checked_round(self, name: str, told: Sent) -> Sent:
        held, as_one = self._link.points(present=True)[name], np.ndim(told.get("report", 0)) < 2
        report = floats_in(told, "report", (len(held), self.scheme.reported())[as_one:])
        if not (as_one == scheme_of(self.settings).built_in or len(held) == as_one):
            raise PeerError("reports that do not fit its devices")
        self.scheme.check_report(report, sum(held.values()))
        return self._checked_scores(name, told)

    def _checked_scores(self, name: str, told: Sent) -> Sent:
        clusters, features = self.began.centroids.shape
        if "inertia" in told:
            floats_in(told, "inertia", (), signed=False)
        if self.settings.audit:
            audit = floats_in(told, "audit", (clusters, 1 + 2 * features))
            if np.abs(audit[:, : 1 + features]).max() > _LARGEST_SUM:
                raise PeerError("audit figures that are out of range")
        return told

    def _audited(self, told: Mapping[str, Sent]) -> Totals | None:
        if not (self.settings.audit and told):
            return None
        table = np.sum([each["audit"] for each in told.values()], axis=0)
        pull, sse = np.hsplit(table[:, 1:], 2)
        return Totals(table[:, 0], pull, sse, utility=np.zeros(len(table)))

    def _scores_from_nodes(self, outcome: Outcome) -> tuple[float | None, Totals | None]:
        """An absent node counts with its last inertia."""
        news = {name: float(x["inertia"]) for name, x in outcome.told.items() if "inertia" in x}
        self._node_inertias |= news
        return sum(self._node_inertias.values()) if news else None, self._audited(outcome.told)

    def _final_scores_from_nodes(self, link: Link) -> dict[str, Any]:
        """Have the nodes label their points. The scores are known if every node sends its part."""
        sent = {"centroids": self.scheme.centroids, FEATURE_SCALE: self.began.scale}
        told = link.query(Call(TASKS[SCORE].need, 0, sent, read=self._checked_scores))
        inertias = [float(each["inertia"]) for each in told.values() if "inertia" in each]
        exact = self._audited(told)
        return {
            "inertia": sum(inertias) if inertias else None,
            "loss": exact.loss(self.began.scale) if exact else None,
            "unscored_nodes": [] if self.dataset else sorted(set(link.points()).difference(told)),
        }

    def _final_scores(self, dataset: Dataset, tables: Tables) -> dict[str, Any]:
        scale, centroids, points = self.began.scale, self.scheme.centroids, self._points
        sums, self.labels = points.sums(centroids), points.labels(centroids)
        tables[LABELS] = files.label_rows(dataset, self.labels)
        _warn_of_few_points(dataset.points, len(centroids))
        totals = sums.totals(len(centroids))
        return {
            "inertia": sums.inertia(scale),
            "loss": totals.loss(scale),
            "skipped_rows": dataset.skipped_rows,
            "input": dataset.account,
            "cluster_sizes": [int(size) for size in totals.size],
        }


JOBS.add_built_in(KMEANS, KMeansJob)


def _warn_of_few_points(points: Floats, clusters: int) -> None:
    for part in (points[: 2 * clusters], points):  # the first rows nearly always settle it
        if (distinct := len(np.unique(part + 0.0, axis=0))) >= clusters:
            return
    log.warning(
        "There are only %d distinct points for %d clusters, so some clusters stay empty. "
        "Ask for fewer with --clusters.",
        distinct,
        clusters,
    )
