"""A task is what a node works out from a broadcast. The server can only name one."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from common.arrays import Floats, Ints
from common.phy.tones import LitTones
from common.randomness import device_ids, stream_key, uniform
from common.settings.experiment import Settings


@dataclass
class Node:
    """What a task knows of its node."""

    name: str
    points: Floats  # (points, features)
    features: tuple[str, ...]
    settings: Settings
    round: int = 0  # from 1
    state: dict[str, Any] = field(default_factory=dict)  # the task's own, kept between rounds


@dataclass(frozen=True)
class Answer:
    """For a task that chooses its own tones, or has more to say than values to sum."""

    lit: LitTones | None = None
    arrays: Mapping[str, ArrayLike] = field(default_factory=dict)  # for the control link
    labels: Ints | None = None  # one for each point; they stay at the node


def known_values(seed: int, trial: int, names: list[str], count: int) -> Floats:
    """The link test's values in ±1, shape (devices, count). Both ends can work them out."""
    ids = device_ids(names)[:, None]
    return 2 * uniform(stream_key(seed, "linktest", trial), ids, np.arange(count)) - 1
