"""One device in one run: its points, and what it has to say about each broadcast."""

from dataclasses import dataclass

import numpy as np

from common import limits
from common.arrays import Floats, Ints, Symbols
from common.errors import InputError, PeerError
from common.kmeans.kernels import PointSet
from common.kmeans.local_sums import LocalSums
from common.kmeans.paper.plan import paper_code, paper_symbol_energy
from common.kmeans.scheme import Broadcast, DeviceHalf, LitTones, Plan, Report
from common.kmeans.schemes import plan_for
from common.phy.value_sums import known_values, light_values
from common.protocol.messages import Figures, LinktestPayload, Model, Payload, RoundPayload
from common.protocol.wire import pack_floats, unpack_floats
from common.randomness import device_ids
from common.settings.experiment import Settings
from edge_node.schemes import device_half


@dataclass(frozen=True)
class Contribution:
    tones: Ints
    symbols: Symbols
    figures: Figures


_NOTHING = Contribution(np.zeros(0, np.int64), np.zeros(0, np.complex128), Figures())


class Device:
    def __init__(self, name: str, settings: Settings, points: Floats) -> None:
        self.ids = device_ids([name])
        self._settings, self._points = settings, points
        self._prepared: tuple[bytes, PointSet] | None = None
        self._scheme: tuple[int, Plan, DeviceHalf] | None = None
        self._latest: tuple[Payload, Contribution] = (None, _NOTHING)

    def contribution(self, payload: Payload) -> Contribution:
        """Worked out once, however many pages and retakes it is sent in."""
        if payload is None:
            return _NOTHING
        if payload != self._latest[0]:
            fresh = (
                self._round(payload) if isinstance(payload, RoundPayload) else self._test(payload)
            )
            self._latest = (payload, fresh)
        return self._latest[1]

    def score(self, model: Model) -> tuple[Figures, Ints]:
        """The figures and labels of the final centroids."""
        points, centroids, scale = self._unpack(model)
        sums = points.sums(centroids)
        return self._figures(sums, len(centroids), scale, None), points.labels(centroids)

    def _round(self, payload: RoundPayload) -> Contribution:
        points, centroids, scale = self._unpack(payload.model)
        clusters = len(centroids)
        plan, half = self._scheme_for(clusters)
        scales = unpack_floats(payload.scales, (plan.scales,), "scales", signed=False)
        if not scales.all():
            raise PeerError("a scale of zero")
        sums = points.sums(centroids, utility=plan.needs_utility).with_empty_pairs(1, clusters)
        lit = half.encode(sums, Broadcast(payload.round, centroids, scales), self.ids)
        return self._with_phases(
            lit, payload.round, self._figures(sums, clusters, scale, half.report(sums))
        )

    def _scheme_for(self, clusters: int) -> tuple[Plan, DeviceHalf]:
        if self._scheme is None or self._scheme[0] != clusters:
            problem = (self._settings, clusters, self._points.shape[1])
            try:
                plan = plan_for(*problem)
            except InputError:
                raise PeerError(
                    f"{clusters} centroids, more than the experiment has tones for"
                ) from None
            self._scheme = (clusters, plan, device_half(*problem))
        return self._scheme[1:]

    def _test(self, payload: LinktestPayload) -> Contribution:
        numerals = self._settings.numerals
        code = paper_code(numerals)
        if payload.values * code.tones_per_value > limits.MAX_TONES:
            raise PeerError("a link test of too many tones")
        values = known_values(self._settings.seed, payload.round, self.ids, payload.values)
        lit = light_values(values, code, paper_symbol_energy(numerals))
        return self._with_phases(lit, payload.round, Figures())

    def _with_phases(self, lit: LitTones, round: int, figures: Figures) -> Contribution:
        return Contribution(lit.tone, lit.symbols(self.ids, self._settings.seed, round), figures)

    def _figures(
        self, sums: LocalSums, clusters: int, scale: Floats, report: Report | None
    ) -> Figures:
        audit = b""
        if self._settings.audit:
            exact = sums.totals(clusters)
            audit = pack_floats(np.column_stack([exact.size, exact.pull, exact.sse]))  # type: ignore[list-item]
        return Figures(
            sizes=pack_floats(report.sizes) if report else b"",
            largest_value=report.largest_value if report else 0.0,
            inertia=sums.inertia(scale) if self._settings.telemetry else None,
            audit=audit,
        )

    def _unpack(self, model: Model) -> tuple[PointSet, Floats, Floats]:
        features = self._points.shape[1]
        clusters = max(len(model.centroids) // (8 * max(features, 1)), 1)
        if not features or clusters > limits.MAX_CLUSTERS:
            raise PeerError("centroids that do not fit the experiment")
        centroids = unpack_floats(model.centroids, (clusters, features), "centroids")
        scale = unpack_floats(model.feature_scale, (features,), "feature scales", signed=False)
        if not (scale.all() and np.abs(centroids).max() < 1e130):
            raise PeerError("a feature scale of zero, or a centroid out of range")
        if self._prepared is None or self._prepared[0] != model.feature_scale:
            only_device = np.zeros(len(self._points), np.int64)
            self._prepared = (model.feature_scale, PointSet(self._points / scale, only_device))
        return self._prepared[1], centroids, scale
