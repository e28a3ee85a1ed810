"""The devices that one process stands for: a node's, or all those of a simulation."""

import collections
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import common.jobs.census
import common.kmeans.tasks
import common.learning.tasks  # noqa: F401  They register the built-in tasks.
from common.arrays import Bools, Floats
from common.data.dataset import Dataset
from common.errors import InputError, PeerError, PluginError, log
from common.jobs.link import Send
from common.jobs.tasks import TASKS, Answer, Node
from common.phy.sum_code import SumCode
from common.phy.tones import LitTones
from common.plugins.deadline import Hung
from common.plugins.guard import Guard
from common.plugins.registry import BUILT_IN, Need
from common.plugins.shared_state import fingerprints
from common.protocol import messages as m
from common.protocol.attendance import Failures
from common.protocol.wire import unpack_arrays
from common.randomness import device_ids
from common.settings.experiment import Settings
from common.wording import listed

_TONES_AT_ONCE = 2**16  # a block that stays in the cache
_PRECISE_VALUES, _MOST_HELD_VALUES = 2**24, 2**29  # that wait for their scale
_ROUNDED_DOWN = 1 - 2**-23  # so that single precision lifts no value past its peak
_SHARED = (
    "The %s changes %s, which the devices of one process share, and nodes of their own do not. "
    "So the sum may differ between `simulate` and `testbed`. Keep a device's own in node.state."
)


@contextlib.contextmanager
def _lack_as_failure() -> Iterator[None]:
    """A node that lacks what a request names only sits the round out."""
    try:
        yield
    except InputError as error:
        raise PluginError(str(error).replace("\n", " ").rstrip(".")) from None


class TaskRunner:
    """From a request to one device's answer."""

    def __init__(self, node: Node, check: Callable[[m.Request], None]) -> None:
        """`check` raises `InputError` at a request that the node's owner does not allow."""
        self._node, self._check, self._guards = node, check, dict[Need, Guard]()

    @_lack_as_failure()
    def answer(self, request: m.Request) -> Answer:
        self._check(request)
        node, coding, task = self._node, request.coding, TASKS.matching(request.task)
        if not (coding or task.built_in):
            raise PeerError("a request for a task's values, without their encoding")
        guard = self._guards.get(task.need) or Guard(task, node.settings.network)
        self._guards[task.need], node.round = guard, request.round
        result = guard.call(task.value, node, unpack_arrays(request.arrays))
        if isinstance(result, Answer):
            return result
        if not coding or (task.built_in and np.size(result) != coding.size):
            raise PeerError("a request that does not fit its task")
        return Answer(values=guard.floats(result, (coding.size,), "values"))


class Devices:
    def __init__(
        self,
        settings: Settings,
        dataset: Dataset,
        check: Callable[[m.Request], None] = lambda request: None,
        release: Any = None,
    ) -> None:
        self.settings, self._dataset, self._check = settings, dataset, check
        self.names, self.ids = dataset.device_names, device_ids(dataset.device_names)
        self.everyone, self.failures = np.ones(len(self.names), bool), Failures()
        self.memories: dict[int, dict[str, Any]] = collections.defaultdict(dict)  # the link's own
        self._all = Node(self.names[0], dataset.points, dataset.features, settings=settings)
        self._all.release, self._all.device = release, dataset.device
        self._all.labels = dataset.labels
        self._at_once, self._calls, self._shares_state = TaskRunner(self._all, check), 0, False

    def all_at_once(self, request: m.Request, present: Bools) -> Answer:
        """For a task that can, and for a lone device."""
        self._all.present = present
        return self._at_once.answer(request)

    def answer(self, device: int, request: m.Request) -> Answer:
        """Ever more rarely, this checks that the task leaves nothing for the next device."""
        self._calls += 1
        is_due = self._calls.bit_count() == 1 and len(self.names) > 1 and not self._shares_state
        if not (is_due and request.task.version != BUILT_IN and request.task.name in TASKS):
            return self.each[device].answer(request)
        before = fingerprints((task := TASKS[request.task.name]).value)
        answer, after = self.each[device].answer(request), fingerprints(task.value)
        if changed := sorted(name for name in after if after[name] != before.get(name)):
            self._shares_state = True
            log.warning(_SHARED, task, listed(changed))
        return answer

    @functools.cached_property
    def each(self) -> list[TaskRunner]:
        data, runners = self._dataset, []
        shares = np.split(np.argsort(data.device, kind="stable"), data.sizes().cumsum())
        for name, rows in zip(self.names, shares, strict=False):
            node = Node(name, data.points[rows], data.features, settings=self.settings)
            node.labels = None if data.labels is None else data.labels[rows]
            runners.append(TaskRunner(node, self._check))
        return runners


class Turn:
    """The devices' part in one round. Each task runs once, and the tones are sent in blocks."""

    def __init__(self, devices: Devices, request: m.Request, send: Send) -> None:
        self._devices, self.request, self._send = devices, request, send
        self.took_part = np.zeros(len(devices.names), bool)
        self.told: dict[int, Any] = {}  # arrays for the control link
        self.failed: dict[int, PluginError] = {}
        self._held: collections.deque[tuple[int, Floats, float]] = collections.deque()
        with _lack_as_failure():
            self.code = SumCode(request.coding, devices.settings) if request.coding else None
        self.follows = self.lacks_scale
        self.peaks, self.clipped = np.zeros(len(self.code.runs) if self.code else 0), 0
        self._values = len(devices.names) * (request.coding.size if request.coding else 0)
        if self.lacks_scale and self._values > _MOST_HELD_VALUES:
            cause = f"{self._values:,} values are too many to keep until their scale is known"
            raise PluginError(cause, cure="Give v_max, or use fewer devices.")

    @property
    def lacks_scale(self) -> bool:
        return bool(self.code and self.code.coding.follows)

    def ask_each(self, present: Bools) -> None:
        """Those that have not been asked yet. A failure is its device's alone, but for a hang."""
        for device in np.flatnonzero(present & ~self.took_part).tolist():
            if device not in self.failed:
                try:
                    self._take(device, self._devices.answer(device, self.request))
                    self._note(device, None)
                except Hung:
                    raise
                except PluginError as error:
                    self._note(device, error)
                self._send_held(_TONES_AT_ONCE)
        self._send_held(1)

    def set_scale(self, v_max: tuple[float, ...]) -> None:
        assert self.code is not None
        self.code.set_scale(v_max)
        self._send_held(1)

    def _note(self, device: int, error: PluginError | None) -> None:
        self._devices.failures.note(self._devices.names[device], self.request.round, error)
        self.took_part[device] = error is None
        if error:
            self.failed[device] = error

    def _take(self, device: int, answer: Answer) -> None:
        self.told[device] = answer.arrays
        if answer.lit:
            self._send(LitTones.joined([(device, answer.lit)]) if device else answer.lit)
        elif self.code and (values := answer.values) is not None:
            unit = 1.0
            if self.lacks_scale:
                self.peaks = np.maximum(self.peaks, self.code.peaks(values))
            if self.lacks_scale and self._values > _PRECISE_VALUES:
                unit = float(self.peaks.max()) or 1.0
                values = (values * (_ROUNDED_DOWN / unit)).astype(np.float32)
            self._held.append((device, values, unit))

    def _send_held(self, least_tones: int) -> None:
        code, held, memories = self.code, self._held, self._devices.memories
        while code and not self.lacks_scale and len(held) * code.tones >= least_tones:
            count = min(len(held), _TONES_AT_ONCE // code.tones + 1)
            devices, rows, units = zip(*(held.popleft() for _ in range(count)), strict=True)
            values = np.array(rows, np.float64) * np.array(units)[:, None]
            try:
                lit = code.encode(values, self.request.round, [memories[n] for n in devices])
            except PluginError as error:
                for device in devices:
                    self._note(device, error)
            else:
                self.clipped += code.clipped(values)
                self._send(dataclasses.replace(lit, device=np.array(devices)[lit.device]))
