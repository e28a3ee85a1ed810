"""A task is what a node works out from a broadcast. The server can only name one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from common.arrays import Bools, Floats, Ints, Texts
from common.errors import InputError, PeerError
from common.limits import MAX_TONES
from common.phy.tones import LitTones
from common.plugins.registry import Registry
from common.protocol.wire import floats_in
from common.randomness import device_ids, stream_key, uniform
from common.settings.experiment import Settings


@dataclass
class Node:
    """What a task knows of its device."""

    name: str
    points: Floats  # (points, features)
    features: tuple[str, ...]
    round: int = 0  # from 1
    state: dict[str, Any] = field(default_factory=dict)  # the task's own, kept between rounds
    settings: Settings = field(default_factory=Settings, repr=False)  # for the built-in tasks
    release: Any = field(default=None, repr=False)  # likewise: its ledger's, in a private run
    labels: Texts | None = field(default=None, repr=False)  # likewise: each point's class
    # Likewise, since they serve all of a node's devices at once: each point's, and who takes part.
    device: Ints | None = field(default=None, repr=False)
    present: Bools = field(default_factory=lambda: np.ones(1, bool), repr=False)


@dataclass(frozen=True)
class Answer:
    """For a task that chooses its own tones, or has more to say than values to sum."""

    lit: LitTones | None = None
    arrays: Mapping[str, ArrayLike] = field(default_factory=dict)  # for the control link
    labels: Ints | None = None  # one for each point; they stay at the node
    values: Floats | None = None  # of any other task


Task = Callable[[Node, Mapping[str, Any]], ArrayLike | Answer]
TASKS: Registry[Task] = Registry("task")
LINKTEST = "airmeans.linktest"


def register_task(name: str, task: Task, *, version: str | None = None) -> None:
    """Let nodes run `task(node, sent)` when the server asks for `name`. It returns the values."""
    if not callable(task):
        raise InputError(f"The task {name!r} is not a function.", "Give one of (node, sent).")
    TASKS.add(name, task, version)


def known_values(seed: int, trial: int, names: list[str], count: int) -> Floats:
    """The link test's values in ±1, shape (devices, count). Both ends can work them out."""
    ids = device_ids(names)[:, None]
    return 2 * uniform(stream_key(seed, "linktest", trial), ids, np.arange(count)) - 1


def _send_known_values(node: Node, sent: Mapping[str, Any]) -> Floats:
    count = floats_in(sent, "count", ())
    if not 0 < count <= MAX_TONES:
        raise PeerError("a link test of too many tones")
    values: Floats = known_values(node.settings.seed, node.round, [node.name], int(count))[0]
    return values


register_task(LINKTEST, _send_known_values)
