"""The simulator's link: each node's own code in this process, and y = Σ h·x + w for radios."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from common.arrays import Bools, Floats
from common.data.dataset import Dataset
from common.errors import PluginError
from common.jobs.job import Job
from common.jobs.link import Answers, Call, Outcome
from common.phy.tone_channel import receive
from common.phy.tones import SILENCE, LitTones
from common.protocol.attendance import quorum_of, roll_calls
from common.randomness import device_ids
from common.settings.experiment import Settings
from edge_node.devices import Devices
from edge_server.run.engine import EngineLink


class SimulatedLink(EngineLink):
    is_simulated = True

    def __init__(self, dataset: Dataset) -> None:
        self._dataset, self.features = dataset, dataset.features
        self._ids = device_ids(dataset.device_names)
        self._held = dataset.sizes()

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
        unscored = replace(settings, telemetry=False, audit=False)  # the truth is at hand
        self._devices = Devices(unscored, dataset)
        self._quorum = quorum_of(settings, len(dataset.device_names))

    def answer(self, call: Call, roll_calls: Iterator[Bools | None]) -> Answers:
        request, names, failed = call.request(), self._devices.names, set[str]()
        unasked, answers, took_part = np.ones(len(names), bool), {}, np.zeros(0, bool)
        while took_part.sum() < self._quorum:
            present = np.ones(len(names), bool) if (draw := next(roll_calls)) is None else draw
            for device, answer in self._devices.one_by_one(request, present & unasked):
                if isinstance(answer, PluginError):
                    failed.add(names[device])
                else:
                    answers[device] = answer
            self._devices.failures.require_quorum(failed, len(names), self._quorum)
            unasked &= ~present
            took_part = present & np.isin(np.arange(len(names)), list(answers))
        kept = [(device, answers[device]) for device in np.flatnonzero(took_part).tolist()]
        lit = LitTones.joined([(device, answer.lit) for device, answer in kept if answer.lit])
        return Answers(lit, took_part, {names[device]: answer.arrays for device, answer in kept})

    def tones_of(self, names: Sequence[str], call: Call) -> dict[str, Floats]:
        """What these devices send. It only scores or shows what radios have heard."""
        own, tones = self._devices.names, {}
        for device, answer in self._devices.one_by_one(call.request(), np.isin(own, names)):
            if isinstance(answer, PluginError):
                raise answer
            tones[own[device]] = (answer.lit or SILENCE).summed(call.tones)
        return {name: tones[name] for name in names}
