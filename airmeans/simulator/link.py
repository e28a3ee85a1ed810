"""The simulator's link: each node's own code in this process, and y = Σ h·x + w for radios."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from common.arrays import Bools, Floats
from common.data.dataset import Dataset
from common.errors import PluginError
from common.phy.tone_channel import receive
from common.phy.tones import LitTones, Reception
from common.protocol import messages as m
from common.protocol.attendance import Failures, quorum_of, roll_calls
from common.protocol.tasks import Answer, Node
from common.randomness import device_ids
from common.settings.experiment import Settings
from edge_node.task_runner import TaskRunner


class SimulatedNodes:
    def __init__(self, settings: Settings, dataset: Dataset) -> None:
        self._settings, self._names = settings, dataset.device_names
        self._ids, self._failures = device_ids(self._names), Failures()
        ends = np.bincount(dataset.device, minlength=len(self._names)).cumsum()
        shares = np.split(dataset.points[np.argsort(dataset.device, kind="stable")], ends[:-1])
        self._runners = [
            TaskRunner(Node(name, points, dataset.features, settings=settings))
            for name, points in zip(self._names, shares, strict=True)
        ]

    def sum(self, request: m.Request, tones: int) -> tuple[Reception, Bools, list[Any]]:
        """What is heard, who took part, and what those told over the control link."""
        settings, quorum = self._settings, quorum_of(self._settings, len(self._names))
        failed: set[str] = set()
        answers: dict[int, Answer] = {}
        for present in roll_calls(settings, self._ids, request.round):
            answers = self._answers(request, present, failed)
            self._failures.require_quorum(failed, len(self._names), quorum)
            if len(answers) >= quorum:
                break
        lit = LitTones.joined([(device, a.lit) for device, a in answers.items() if a.lit])
        heard = receive(lit, tones, self._ids, settings.channel, settings.seed, request.round)
        took_part = np.isin(np.arange(len(self._names)), list(answers))
        return heard, took_part, [answer.arrays for answer in answers.values()]

    def tones_of(self, names: Iterable[str], request: m.Request, tones: int) -> dict[str, Floats]:
        """What these nodes send. It only scores or shows what radios have heard."""
        answers = {name: self._runners[self._names.index(name)].answer(request) for name in names}
        return {name: answer.lit.summed(tones) for name, answer in answers.items() if answer.lit}

    def _answers(self, request: m.Request, present: Bools, failed: set[str]) -> dict[int, Answer]:
        answers = {}
        for device in np.flatnonzero(present).tolist():
            if (name := self._names[device]) not in failed:
                try:
                    answers[device] = self._runners[device].answer(request)
                    self._failures.note(name, request.round, None)
                except PluginError as error:
                    self._failures.note(name, request.round, error)
                    failed.add(name)
        return answers
