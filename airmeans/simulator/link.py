"""The simulator's link: each node's own code in this process, and y = Σ h·x + w for radios."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from common.arrays import Bools, Floats
from common.data.dataset import Dataset
from common.jobs.job import Job
from common.jobs.link import Answers, Call, Outcome, Send
from common.phy.encodings import COHERENT
from common.phy.sum_code import scales_for
from common.phy.tone_channel import InvertedChannel, ToneChannel
from common.phy.tones import SILENCE
from common.protocol.attendance import quorum_of, roll_calls
from common.randomness import device_ids
from common.settings.experiment import Settings
from edge_node.devices import Devices, Turn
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
        is_coherent = call.coding and call.coding.encoding.name in COHERENT
        kind = InvertedChannel if is_coherent else ToneChannel
        air = kind(call.tones, self._ids, settings.channel, settings.seed, call.round)
        got = self._devices.answer(
            call, presences if settings.network.dropout else _EVERYONE, air.add
        )
        if got.took_part is not None:
            names = tuple(itertools.compress(names, got.took_part.tolist()))
            share = self._held[got.took_part].sum() / max(self._held.sum(), 1)
        return Outcome(
            air.reception(), names, share, got.told, got.truth, None, got.v_max, got.clipped
        )


_EVERYONE = itertools.repeat(None)


class SimulatedNodes:
    def __init__(self, settings: Settings, dataset: Dataset) -> None:
        unscored = replace(settings, telemetry=False, audit=False)  # the truth is at hand
        self._devices = Devices(unscored, dataset)
        self._quorum = quorum_of(settings, len(dataset.device_names))

    def answer(self, call: Call, roll_calls: Iterator[Bools | None], send: Send) -> Answers:
        """Slow tasks are waited for, so that the machine's load changes no result."""
        turn, names = Turn(self._devices, call.request(), send), self._devices.names
        v_max: tuple[float, ...] = ()
        while turn.took_part.sum() < self._quorum:  # failures can leave a roll call short
            present = next(roll_calls)
            turn.ask_each(np.ones(len(names), bool) if present is None else present)
            if turn.lacks_scale and turn.took_part.sum() >= self._quorum:
                turn.set_scale(v_max := scales_for([turn.peaks.tolist()]))
            failed = [names[device] for device in turn.failed]
            self._devices.failures.require_quorum(failed, len(names), self._quorum)
        told = {names[device]: arrays for device, arrays in turn.told.items()}
        return Answers(turn.took_part, told, None, v_max, turn.clipped)

    def tones_of(self, names: Sequence[str], call: Call) -> dict[str, Floats]:
        """What these devices send. It only scores or shows what radios have heard."""
        request = call.request()
        runners = dict(zip(self._devices.names, self._devices.each, strict=True))
        return {n: (runners[n].answer(request).lit or SILENCE).summed(call.tones) for n in names}
