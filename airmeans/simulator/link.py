"""The simulator's link: each node's own code in this process, and y = Σ h·x + w for radios."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
from msgspec.structs import replace

from common.arrays import Bools, Floats
from common.data.dataset import Dataset
from common.errors import PluginError
from common.jobs.job import Job
from common.jobs.link import Answers, Call, Outcome
from common.jobs.tasks import Answer, Node
from common.phy.tone_channel import receive
from common.phy.tones import LitTones
from common.protocol.attendance import Failures, quorum_of, roll_calls
from common.randomness import device_ids
from common.settings.experiment import Settings
from edge_node.task_runner import TaskRunner
from edge_server.run.engine import EngineLink


class SimulatedLink(EngineLink):
    is_simulated = True

    def __init__(self, dataset: Dataset) -> None:
        self._dataset, self.features = dataset, dataset.features
        self._ids = device_ids(dataset.device_names)
        self._held = np.bincount(dataset.device, minlength=len(self._ids))

    def prepare(self, job: Job) -> None:
        self._settings = job.settings
        self._devices = job.simulated(lambda: SimulatedNodes(job.settings, self._dataset))

    def sum(self, call: Call) -> Outcome:
        settings, names, share = self._settings, self._dataset.device_names, 1.0
        presences = roll_calls(settings, self._ids, call.round)
        got = self._devices.answer(call, presences if settings.network.dropout else _EVERYONE)
        heard = receive(got.lit, call.tones, self._ids, settings.channel, settings.seed, call.round)
        if got.took_part is not None:
            names = tuple(itertools.compress(names, got.took_part.tolist()))
            share = self._held[got.took_part].sum() / max(self._held.sum(), 1)
        return Outcome(heard, names, share, got.told, got.truth)


_EVERYONE = itertools.repeat(None)


class SimulatedNodes:
    def __init__(self, settings: Settings, dataset: Dataset) -> None:
        self._names, self._failures = dataset.device_names, Failures()
        self._quorum = quorum_of(settings, len(self._names))
        unscored = replace(settings, telemetry=False, audit=False)  # the truth is at hand
        ends = np.bincount(dataset.device, minlength=len(self._names)).cumsum()
        shares = np.split(dataset.points[np.argsort(dataset.device, kind="stable")], ends[:-1])
        self._runners = [
            TaskRunner(Node(name, points, dataset.features, settings=unscored))
            for name, points in zip(self._names, shares, strict=True)
        ]

    def answer(self, call: Call, roll_calls: Iterator[Bools | None]) -> Answers:
        request, failed, everyone = call.request(), set[str](), np.arange(len(self._names))
        answers: dict[int, Answer] = {}
        while len(answers) < self._quorum:
            present, answers = next(roll_calls), {}
            for device in (everyone if present is None else everyone[present]).tolist():
                if (name := self._names[device]) not in failed:
                    try:
                        answers[device] = self._runners[device].answer(request)
                        self._failures.note(name, call.round, None)
                    except PluginError as error:
                        self._failures.note(name, call.round, error)
                        failed.add(name)
            self._failures.require_quorum(failed, len(self._names), self._quorum)
        lit = LitTones.joined([(device, a.lit) for device, a in answers.items() if a.lit])
        return Answers(lit, np.isin(everyone, list(answers)), [a.arrays for a in answers.values()])

    def tones_of(self, names: Iterable[str], call: Call) -> dict[str, Floats]:
        """What these nodes send. It only scores or shows what radios have heard."""
        request = call.request()
        answers = {name: self._runners[self._names.index(name)].answer(request) for name in names}
        return {name: a.lit.summed(call.tones) for name, a in answers.items() if a.lit}
