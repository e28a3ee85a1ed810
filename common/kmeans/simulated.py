"""All the devices of a simulation, served in one call, and the truth that only it knows."""

from collections.abc import Iterator

from common.arrays import Bools
from common.data.dataset import Dataset
from common.jobs.link import Answers, Call, Devices, Send
from common.kmeans.kernels import PointSet
from common.kmeans.private.release import seeded_releaser
from common.kmeans.scheme import Holding
from common.kmeans.schemes import new_scheme
from common.kmeans.start import Start
from common.settings.experiment import Settings

_MAX_TONES_DRAWN = 2_000_000


class SimulatedDevices:
    def __init__(
        self, settings: Settings, dataset: Dataset, start: Start, nodes: Devices | None
    ) -> None:
        """A plug-in's scheme sees one node's points at a time, and so needs `nodes`."""
        self._start, self._nodes = start, nodes
        self._scheme = new_scheme(settings, *start.centroids.shape)
        self.points = PointSet(dataset.points / start.scale, dataset.device)
        self._release = seeded_releaser(settings.seed, self.points, len(dataset.device_names))
        # A device with no point in a cluster can only light tones of weight 0. Those change no
        # sum, so they are left out, except from the round whose tones are kept.
        is_small = self._scheme.tones() * start.devices <= _MAX_TONES_DRAWN
        self.whole_round = settings.rounds if is_small else 0

    def answer(self, call: Call, roll_calls: Iterator[Bools | None], send: Send) -> Answers:
        scheme, sent = self._scheme, {**call.fixed, **call.sent}
        sums = self.points.sums(sent["centroids"], utility=scheme.needs_utility(sent))
        inertia = sums.inertia(self._start.scale)
        answers = self._nodes.answer(call, roll_calls, send) if self._nodes else None
        present = answers.took_part if answers else next(roll_calls)
        if call.round == self.whole_round:
            sums = sums.with_empty_pairs(self._start.devices, scheme.clusters)
        sums = sums.only(present)
        if answers is None:
            held = Holding(self.points, lambda: sums, self._release)
            lit, report = scheme.encode_all(held, sent, call.round)
            send(lit.only(present))
            answers = Answers(present, {"all": {"report": report}})
        answers.truth = inertia, sums.totals(scheme.clusters)
        return answers
