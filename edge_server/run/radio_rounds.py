"""The rounds of a run on radios, and the account that is kept of the air."""

from typing import Any

import numpy as np

from common.arrays import Floats
from common.kmeans.scheme import Broadcast
from common.phy.tone_grid import ToneGrid
from common.protocol import messages as m
from common.protocol.wire import pack_floats
from edge_server.link.pages import AnswerCheck, CapturedPage
from edge_server.link.radio_link import RadioLink
from edge_server.link.retakes import Collected, Collection
from edge_server.phy.capture_check import FAULTS
from edge_server.run.checkpoint import NODE_INERTIA, NODE_SKIPPED, under
from edge_server.run.loop import KMeansRun
from edge_server.run.node_reports import Expected
from edge_server.run.recording import Recorder
from edge_server.run.round_result import RoundResult


class RadioRounds:
    def __init__(self, link: RadioLink, course: KMeansRun, recorder: Recorder | None) -> None:
        self._link, self._course, self._recorder = link, course, recorder
        self._membership, self._grid = link.dispatcher.membership, ToneGrid(link.settings.radio)

    def play(self, broadcast: Broadcast) -> RoundResult:
        """A round, at the server."""
        course, receiver = self._course, self._link.receiver
        captures, airtime_s = receiver.captures, receiver.airtime_s
        expected = self._expected(broadcast.round, report=course.plan.link_values_per_device > 0)
        model, scales = self._model(broadcast.centroids), pack_floats(broadcast.scales)
        collected = Collection(
            self._link,
            lambda call: m.RoundPayload(broadcast.round, call, model, scales),
            course.plan.tones,
            self._checker(expected),
        ).collect()
        figures = {name: a.figures for name, a in collected.answers.items() if a.figures}
        told = {NODE_INERTIA + n: f.inertia for n, f in figures.items() if f.inertia is not None}
        course.tallies.update(told)
        points = self._membership.points
        noise_power = max(collected.reception.noise_power, 1e-30)
        outcome = RoundResult(
            heard=collected.reception,
            report=expected.merged_report(list(figures.values())),
            devices=len(figures),
            share=sum(points[name] for name in figures) / sum(points.values()),
            exact=expected.exact_totals(list(figures.values())),
            inertia=sum(under(NODE_INERTIA, course.tallies).values()) if told else None,
            radio_columns={
                "captures": receiver.captures - captures,
                "retakes": collected.faults.total(),
                "airtime_s": round(receiver.airtime_s - airtime_s, 9),
                "snr_db": round(-10 * float(np.log10(noise_power)), 2),
            },
            node_rows=[
                (name, round(r.offset_ppm, 4), round(r.residual_hz, 1), round(r.power_db, 2))
                for name, r in collected.pages[-1].verdict.readings.items()
            ],
        )
        self._tally(collected, outcome, list(figures.values()))
        if self._recorder:
            self._recorder.write(broadcast.round, collected, outcome)
        return outcome

    def final_scores(self) -> dict[str, Any]:
        """Have the nodes label their points. The scores are known if every node sends its part."""
        dispatcher, expected = self._link.dispatcher, self._expected(0, report=False)
        order = m.Score(self._model(self._course.server.centroids))
        answers = dispatcher.ask(dict.fromkeys(dispatcher.joined(), order), self._checker(expected))
        figures = [ready.figures for ready in answers.values() if ready.figures]
        inertias = [each.inertia for each in figures if each.inertia is not None]
        exact = expected.exact_totals(figures)
        return {
            "inertia": sum(inertias) if inertias else None,
            "loss": exact.loss(self._course.start.scale) if exact else None,
            "unscored_nodes": sorted(set(self._membership.points).difference(answers)),
        }

    def account(self) -> dict[str, Any]:
        """The summary's figures about the nodes and the air."""
        tallies, grid, points = self._course.tallies, self._grid, self._membership.points
        rounds, calibration = max(self._course.round, 1), self._link.calibration

        def papr(key: str) -> float | None:
            return tallies[key] / tallies["waveforms"] if tallies["waveforms"] else None

        return {
            "devices": len(points),
            "points": sum(points.values()),
            "skipped_rows": int(sum(under(NODE_SKIPPED, tallies).values())),
            "link_values_per_round": self._course.plan.link_values_per_device * len(points),
            "radio": {
                "backend": grid.radio.backend,
                "framing": grid.radio.framing,
                "carrier_hz": grid.carrier_hz,
                "tone_spacing_hz": grid.spacing_hz,
                "pages_per_round": tallies["pages"] / rounds,
                "pilot_tones_per_round": tallies["pilots"] / rounds,
                "airtime_s_per_round": tallies["airtime_s"] / rounds,
                "occupied_bandwidth_hz": tallies["bandwidth_hz"] / rounds,
                "papr_db": papr("papr_db"),
                "papr_without_phases_db": papr("papr_without_phases_db"),
                "retakes": {fault: int(tallies[fault]) for fault in FAULTS},
                "pages_with_background_subtracted": int(tallies["subtracted"]),
                "nodes": {
                    name: {k: getattr(node, k) for k in ("offset_ppm", "gain_db", "power_db")}
                    for name, node in sorted(calibration.nodes.items())
                },
            },
        }

    def _model(self, centroids: Floats) -> m.Model:
        return m.Model(pack_floats(centroids), pack_floats(self._course.start.scale))

    def _expected(self, round: int, *, report: bool) -> Expected:
        clusters, features = self._course.start.centroids.shape
        return Expected(round, clusters, features, report, self._course.settings.audit)

    def _checker(self, expected: Expected) -> AnswerCheck:
        return lambda name, ready: expected.check(ready, self._membership.points[name])

    def _tally(self, collected: Collected, outcome: RoundResult, figures: list[m.Figures]) -> None:
        tallies = self._course.tallies
        for fault, count in collected.faults.items():
            tallies[fault] += count
        for page in collected.pages:
            tallies["pages"] += 1
            tallies["pilots"] += sum(map(len, page.layout.pilots.values()))
            tallies["subtracted"] += page.background is not None
        tallies["airtime_s"] += outcome.radio_columns["airtime_s"]
        tallies["bandwidth_hz"] += occupied_bandwidth_hz(self._grid, collected.pages[0])
        for each in figures:
            if each.papr_db:
                tallies["waveforms"] += 1
                tallies["papr_db"] += each.papr_db[0]
                tallies["papr_without_phases_db"] += each.papr_db[1]


def occupied_bandwidth_hz(grid: ToneGrid, page: CapturedPage) -> float:
    """The width that holds 99% of the power received on the lit tones."""
    energy = np.zeros(grid.size)
    energy[grid.usable] = page.heard.spectrum.energy[grid.usable]
    energy[page.empty] = 0
    below = np.cumsum(np.fft.fftshift(energy))
    low, high = np.searchsorted(below, below[-1] * np.array([0.005, 0.995]))
    return float(high - low + 1) * grid.spacing_hz
