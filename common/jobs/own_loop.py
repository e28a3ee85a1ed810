"""The job of a user's own loop: each round is a sum that the loop asks for."""

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np

from common.arrays import Floats
from common.errors import InputError, changed_since_start, log
from common.jobs.file_names import SUMS
from common.jobs.job import DataUse, Figures, Job, JobState, Tables
from common.jobs.link import Call, Link, Outcome
from common.jobs.tasks import TASKS
from common.phy.encodings import ENCODINGS, refuse_coherent
from common.phy.sum_code import SumCode, for_channel
from common.phy.tones import Reception
from common.protocol.messages import Coding
from common.protocol.wire import checked_arrays

_WORSE = 4.0  # times the clipping, to be warned of again
_DROWNED = 0.05  # of the noise
_OR_FOLLOW = ", or leave it out to have it follow the values."


class OwnLoop(Job):
    name = "open_air"
    columns: tuple[str, ...] = ("round", "devices", "tones")
    data: DataUse = "optional"
    task: str
    is_over = stops_at_rounds = False
    _clipped_as_said, _has_drowned = 0.0, False
    total: Floats  # of the last round, as are the next
    v_max: Any
    clipped: float | None
    weights: dict[str, float]  # of the devices that took part in it

    @functools.cached_property
    def _replayed(self) -> list[tuple[Floats, Floats]]:
        """Each round's sum from its samples, and as the run found it."""
        return []

    def check(self) -> None:
        if self.settings.privacy.epsilon:
            raise InputError(
                "privacy.epsilon is set, but nothing is known of what this job's task discloses.",
                "Leave it out, and add noise in a task of your own.",
            )
        self.needs = (TASKS[self.task].need,)

    def start(self, link: Link, saved: JobState | None) -> None:
        self._need, self._is_simulated = self.needs[0], link.is_simulated
        if saved and saved.facts["task"] != self._need.name:
            raise changed_since_start("the task")
        if saved and "metrics" not in saved.facts:
            log.warning("The release that began this run kept no state, so `state` is empty.")
        self.kept: dict[str, Any] = dict(saved.arrays) if saved else {}
        self.metrics: Figures = dict(saved.facts.get("metrics", {})) if saved else {}
        self.curves = tuple(self.metrics)

    def ask(self, coding: Coding, send: object) -> None:
        """What the next round is to sum."""
        name, channel = coding.encoding.name, self.settings.channel
        if not self._is_simulated:
            refuse_coherent(name)
        self._code = SumCode(for_channel(coding, channel), self.settings)
        self._sent = checked_arrays({} if send is None else send, "Cannot send a broadcast")

    def keep(self, state: object) -> None:
        """A copy of the loop's state, as a resume is to give it back."""
        cure = "Keep numbers or arrays of them, under names: state['w'] = w."
        if not isinstance(state, Mapping):
            raise InputError("state is not a mapping of names.", cure)
        kept = {}
        for name, value in state.items():
            try:
                kept[name] = np.array(value)
                is_sound = kept[name].dtype.kind in "biufc" and name.isprintable()
            except (AttributeError, TypeError, ValueError, RuntimeError):
                is_sound = False
            if not is_sound:
                raise InputError(f"A checkpoint cannot keep state[{name!r}].", cure)
        self.kept = kept

    def call(self, round: int) -> Call:
        code = self._code
        reported = len(code.runs) * code.coding.follows + code.is_coherent  # and its mean power
        return Call(self._need, round, self._sent, code.tones, code.coding, reported=reported)

    def absorb(self, call: Call, outcome: Outcome) -> Figures:
        code, devices = self._code, len(outcome.devices)
        if code.coding.follows:
            code.set_scale(outcome.v_max)
        self.total, self.v_max = code.decode(outcome.reception, devices, call.round), code.v_max
        self.weights = dict(outcome.weights or dict.fromkeys(outcome.devices, 1.0))
        values = devices * code.coding.size
        self.clipped = None if outcome.clipped is None else outcome.clipped / values
        self._doubt_the_scale(call, outcome.reception)
        return {"tones": call.tones}

    def _doubt_the_scale(self, call: Call, heard: Reception) -> None:
        if (self.clipped or 0) > _WORSE * self._clipped_as_said:
            self._clipped_as_said = self.clipped or 0
            said = "Round %d: %.3g%% of the values are past v_max, and were clipped. Raise it%s"
            log.warning(said, call.round, 100 * self._clipped_as_said, _OR_FOLLOW)
        if call.coding and not (call.coding.follows or self._code.is_coherent or self._has_drowned):
            doubt = 3 * heard.noise_power / np.sqrt(call.tones)
            if heard.energy.mean() + doubt < _DROWNED * heard.noise_power:
                self._has_drowned = True
                said = (
                    "Round %d: the values are so far under v_max that noise drowns them. Lower it%s"
                )
                log.warning(said, call.round, _OR_FOLLOW)

    def is_done(self, round: int) -> bool:
        return self.is_over

    def state(self) -> JobState:
        facts = {"job": self.name, "task": self._need.name, "task_version": self._need.version}
        return JobState(facts | {"metrics": self.metrics}, self.kept)

    def finish(self, link: Link) -> tuple[dict[str, Any], Tables]:
        held = {}
        if link.is_simulated and (data := self.dataset):
            held = {"devices": len(data.device_names), "points": len(data.points)}
        return self.state().facts | held, {}

    def notes(self, call: Call, outcome: Outcome) -> dict[str, Any]:
        return {"coding": msgspec.to_builtins(self._code.coding), "total": self.total.tolist()}

    def replay(self, saved: JobState, reception: Reception, notes: dict[str, Any]) -> None:
        coding = msgspec.convert(notes["coding"], Coding)
        # Any version will do: trying a new decoder on old samples is what a recording is for.
        coding = msgspec.structs.replace(coding, encoding=ENCODINGS[coding.encoding.name].need)
        code = SumCode(coding, self.settings)
        total = code.decode(reception, notes["devices"], notes["round"])
        self._replayed.append((total, np.array(notes["total"])))

    def replayed(self, saved: JobState) -> tuple[Tables, float, float]:
        sums = enumerate((found.tolist() for found, _ in self._replayed), 1)
        rows = ((round, *row) for round, found in sums for row in enumerate(found))
        found, stored = np.hstack([np.zeros((2, 1)), *self._replayed])
        table = itertools.chain([("round", "value", "total")], rows)
        return {SUMS: table}, np.abs(found - stored).max(), np.abs(stored).max()
