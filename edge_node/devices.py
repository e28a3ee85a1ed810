"""The devices that one process stands for: a node's, or all those of a simulation."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from common.arrays import Bools, Symbols
from common.data.dataset import Dataset
from common.errors import PluginError
from common.jobs.tasks import Answer, Node
from common.kmeans.tasks import serves_all_at_once
from common.phy.tone_channel import emulated_sum
from common.phy.tones import LitTones
from common.protocol import messages as m
from common.protocol.attendance import Failures
from common.randomness import device_ids
from common.settings.experiment import ChannelModel, Settings
from edge_node.task_runner import TaskRunner

_LIT_AT_ONCE = 2**17


@dataclass
class Signal:
    """What a node's devices send in one round, added up as the air would."""

    took_part: Bools
    symbols: Symbols = field(default_factory=lambda: np.zeros(0, complex))  # by tone
    arrays: dict[str, Any] = field(default_factory=dict)  # for the control link
    failure: tuple[str, PluginError] | None = None  # of the first device that had one


class Devices:
    def __init__(
        self,
        settings: Settings,
        dataset: Dataset,
        check: Callable[[m.Request], None] = lambda request: None,
        release: Any = None,
    ) -> None:
        self._settings, self._dataset, self._check = settings, dataset, check
        self.names, self.ids = dataset.device_names, device_ids(dataset.device_names)
        self.failures, self._inertias = Failures(), dict[int, Any]()
        own = {"settings": settings, "release": release, "device": dataset.device}
        self._all = Node(self.names[0], dataset.points, dataset.features, **own)
        self.all_at_once = TaskRunner(self._all, check)
        self._latest: tuple[m.Request, Signal] | None = None

    @functools.cached_property
    def _each(self) -> list[TaskRunner]:
        data, settings = self._dataset, self._settings
        shares = np.split(
            data.points[np.argsort(data.device, kind="stable")], data.sizes().cumsum()
        )
        return [
            TaskRunner(Node(name, points, data.features, settings=settings), self._check)
            for name, points in zip(self.names, shares, strict=False)
        ]

    def one_by_one(
        self, request: m.Request, present: Bools
    ) -> Iterator[tuple[int, Answer | PluginError]]:
        for device in np.flatnonzero(present).tolist():
            try:
                answer: Answer | PluginError = self._each[device].answer(request)
            except PluginError as error:
                answer = error
            error_or_none = answer if isinstance(answer, PluginError) else None
            self.failures.note(self.names[device], request.round, error_or_none)
            yield device, answer

    def signal(self, request: m.Request, present: Bools, model: ChannelModel) -> Signal:
        """Worked out once, however many pages and retakes it is sent in."""
        if self._latest is None or self._latest[0] != request:
            signal = Signal(present.copy())
            for lit in self._lit(request, signal):
                part = emulated_sum(lit, self.ids, model, self._settings.seed, request.round)
                part, signal.symbols = sorted((part, signal.symbols), key=len)
                signal.symbols[: len(part)] += part
            self._latest = request, signal
        return self._latest[1]

    def _lit(self, request: m.Request, signal: Signal) -> Iterator[LitTones]:
        """The tones, a block of devices at a time. Fills in the rest of `signal`."""
        if len(self.names) == 1 or serves_all_at_once(request.task.name, self._settings):
            self._all.present = signal.took_part
            whole = self.all_at_once.answer(request)
            signal.arrays |= whole.arrays
            yield from filter(None, [whole.lit])
            return
        block, size, reports = [], 0, []
        for device, answer in self.one_by_one(request, signal.took_part):
            if isinstance(answer, PluginError):
                signal.took_part[device] = False
                signal.failure = signal.failure or (self.names[device], answer)
                continue
            for name, array in answer.arrays.items():
                if name == "report":
                    reports.append(array)
                elif name == "inertia":  # an absent device counts with its last
                    self._inertias[device] = array
                else:
                    signal.arrays[name] = np.add(signal.arrays.get(name, 0), array)
            if answer.lit:
                block.append((device, answer.lit))
                if (size := size + len(answer.lit.tone)) > _LIT_AT_ONCE:
                    yield LitTones.joined(block)
                    block, size = [], 0
        if signal.failure and not signal.took_part.any():
            raise signal.failure[1]
        signal.arrays |= {"report": np.array(reports)} if reports else {}
        signal.arrays |= {"inertia": sum(self._inertias.values())} if self._inertias else {}
        yield from [LitTones.joined(block)] if block else ()
