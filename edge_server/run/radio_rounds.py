"""k-means as a client of the radio link: what it asks of the nodes, and checks in their answers."""

from typing import Any

import numpy as np

from common.arrays import Floats
from common.errors import InputError, PeerError
from common.kmeans import tasks
from common.kmeans.census import Census
from common.kmeans.local_sums import Totals
from common.kmeans.scheme import Heard, Sent, SumsScheme
from common.kmeans.start import Start, census_from_range, choose_start
from common.limits import MAX_MAGNITUDE, MAX_ROWS
from common.protocol.wire import floats_in
from edge_server.control.orders import Dispatcher
from edge_server.link.radio_link import RadioLink
from edge_server.link.sums import sum_over_air
from edge_server.run.loop import KMeansRun, RoundResult
from edge_server.run.radio_account import RadioAccount, node_rows, radio_columns
from edge_server.store.air_log import AirLog
from edge_server.store.checkpoint import NODE_INERTIA, under
from edge_server.store.recording import Recorder

_LARGEST_SUM = 1e140


def start_from_nodes(dispatcher: Dispatcher, init: Floats | None) -> Start:
    settings, points = dispatcher.settings, dispatcher.membership.points
    features = dispatcher.membership.admission.features or ()

    def census_of(name: str, told: Sent) -> Census:
        mean = floats_in(told, "mean", (len(features),))
        std = floats_in(told, "std", (len(features),), signed=False)
        if np.abs([mean, std]).max(initial=0) > 2 * MAX_MAGNITUDE:
            raise PeerError("a census out of range")
        return Census(points[name], mean, std)

    names = dispatcher.joined()
    if settings.data.range is None:
        parts = dispatcher.query(tasks.request_for(tasks.CENSUS, 0, {}), census_of)
        names = list(parts)
    # A private node keeps its count to itself, and the private scheme needs none.
    count = MAX_ROWS if settings.privacy.epsilon else sum(points[name] for name in names)
    if not count:
        raise InputError("No node holds any point.", "Start the nodes with --data.")
    if settings.data.range is None:
        census = Census.merged(list(parts.values()))
    else:
        census = census_from_range(settings, features, count)
    return choose_start(settings, features, len(names), census, init)


class RadioRounds:
    def __init__(
        self, link: RadioLink, run: KMeansRun, recorder: Recorder, air_log: AirLog
    ) -> None:
        self.air_log, self.last_nodes = air_log, list[str]()
        self._link, self._run, self._recorder = link, run, recorder
        self._points = link.dispatcher.membership.points
        self.account = RadioAccount(link, run.tallies, run.round)

    def play(self, round: int, sent: Sent) -> RoundResult:
        request = tasks.request_for(tasks.ROUND, round, sent, self._run.start.scale)
        scheme = self._run.scheme
        summed = sum_over_air(
            self._link,
            request,
            scheme.tones(),
            self._checked_round,
            takes_erasures=scheme.takes_erasures,
        )
        told = summed.answers
        total = sum(self._points.values())
        share = (
            sum(self._points[n] for n in told) / total if total else len(told) / len(self._points)
        )
        reports = np.array([each["report"] for each in told.values()])
        heard = Heard.of(round, sent, summed.reception, len(told), share, reports)
        self.account.note(summed)
        self.last_nodes = list(told)
        if self._run.settings.audit:
            sent_tones = {name: each["tones"] for name, each in told.items()}
            self.air_log.note_error(self._link, round, sent_tones, summed.reception)
        self._recorder.write(round, summed, {"share": share, "reports": reports.tolist()})
        exact, inertia = self._exact(told), self._latest_inertia(told)
        return RoundResult(heard, exact, inertia, radio_columns(summed), node_rows(summed))

    def final_scores(self) -> dict[str, Any]:
        """Have the nodes label their points. The scores are known if every node sends its part."""
        run = self._run
        request = tasks.request_for(
            tasks.SCORE, 0, {"centroids": run.scheme.centroids}, run.start.scale
        )
        told = self._link.dispatcher.query(request, self._checked_scores)
        inertias = [float(each["inertia"]) for each in told.values() if "inertia" in each]
        exact = self._exact(told)
        return {
            "inertia": sum(inertias) if inertias else None,
            "loss": exact.loss(run.start.scale) if exact else None,
            "unscored_nodes": sorted(set(self._points).difference(told)),
            "link_values_per_round": run.scheme.reported() * len(self._points),
        }

    def _checked_round(self, name: str, told: Sent) -> Sent:
        scheme = self._run.scheme
        report = floats_in(told, "report", (scheme.reported(),))
        if (
            self._run.settings.audit
            and floats_in(told, "tones", (scheme.tones(),), signed=False).max() > 1e6
        ):
            raise PeerError("audit figures that are out of range")
        if isinstance(scheme, SumsScheme):
            scheme.check_report(report, self._points[name])
        return self._checked_scores(name, told)

    def _checked_scores(self, name: str, told: Sent) -> Sent:
        clusters, features = self._run.start.centroids.shape
        if "inertia" in told:
            floats_in(told, "inertia", (), signed=False)
        if self._run.settings.audit:
            audit = floats_in(told, "audit", (clusters, 1 + 2 * features))
            if np.abs(audit[:, : 1 + features]).max() > _LARGEST_SUM:
                raise PeerError("audit figures that are out of range")
        return told

    def _exact(self, told: dict[str, Sent]) -> Totals | None:
        if not (self._run.settings.audit and told):
            return None
        table = np.sum([each["audit"] for each in told.values()], axis=0)
        return Totals(table[:, 0], *np.hsplit(table[:, 1:], 2))

    def _latest_inertia(self, told: dict[str, Sent]) -> float | None:
        """An absent node counts with its last figure."""
        news = {NODE_INERTIA + n: float(t["inertia"]) for n, t in told.items() if "inertia" in t}
        self._run.tallies.update(news)
        return sum(under(NODE_INERTIA, self._run.tallies).values()) if news else None
