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
from common.phy.encodings import ENCODINGS
from common.phy.sum_code import SumCode, coding_for
from common.phy.tones import Reception
from common.protocol.messages import Coding
from common.protocol.wire import checked_arrays


class OwnLoop(Job):
    name, columns = "open_air", ("round", "devices", "tones")
    data: DataUse = "optional"
    task: str
    is_over = stops_at_rounds = False
    total: Floats  # of the last round
    weights: dict[str, float]  # of the devices that took part in it

    @functools.cached_property
    def _replayed(self) -> list[tuple[Floats, Floats]]:
        """Each round's sum from its samples, and as the run found it."""
        return []

    def check(self) -> None:
        if self.settings.privacy.epsilon:
            raise InputError(
                "privacy.epsilon is set, but nothing is known of what your own task discloses.",
                "Leave it out, and add noise in the task itself.",
            )
        self.needs = (TASKS[self.task].need,)

    def start(self, link: Link, saved: JobState | None) -> None:
        (self._need,) = self.needs
        if saved and saved.facts["task"] != self._need.name:
            raise changed_since_start("the task")
        if saved and "metrics" not in saved.facts:
            log.warning("The release that began this run kept no state, so `state` is empty.")
        self.kept: dict[str, Any] = dict(saved.arrays) if saved else {}
        self.metrics: Figures = dict(saved.facts.get("metrics", {})) if saved else {}
        self.curves = tuple(self.metrics)

    def ask(self, size: int, v_max: float, send: object, encoding: str, repeats: int) -> None:
        """What the next round is to sum."""
        coding = coding_for(size, v_max, encoding, repeats)
        if self.settings.channel.is_exact:  # without noise, this one loses nothing
            coding = coding_for(size, v_max, "two-tone")
        self._code = SumCode(coding, self.settings, at_server=True)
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
        return Call(self._need, round, self._sent, self._code.tones, self._code.coding)

    def absorb(self, call: Call, outcome: Outcome) -> Figures:
        self.total = self._code.decode(outcome.reception, len(outcome.devices))
        self.weights = dict(outcome.weights or dict.fromkeys(outcome.devices, 1.0))
        return {"tones": call.tones}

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
        return {"coding": msgspec.to_builtins(call.coding), "total": self.total.tolist()}

    def replay(self, saved: JobState, reception: Reception, notes: dict[str, Any]) -> None:
        coding = msgspec.convert(notes["coding"], Coding)
        # Any version will do: trying a new decoder on old samples is what a recording is for.
        coding = msgspec.structs.replace(coding, encoding=ENCODINGS[coding.encoding.name].need)
        code = SumCode(coding, self.settings, at_server=True)
        self._replayed.append((code.decode(reception, notes["devices"]), np.array(notes["total"])))

    def replayed(self, saved: JobState) -> tuple[Tables, float, float]:
        sums = enumerate((found.tolist() for found, _ in self._replayed), 1)
        rows = ((round, *row) for round, found in sums for row in enumerate(found))
        found, stored = np.hstack([np.zeros((2, 1)), *self._replayed])
        table = itertools.chain([("round", "value", "total")], rows)
        return {SUMS: table}, np.abs(found - stored).max(), np.abs(stored).max()
