"""Who takes part in a round: the quorum, and rehearsed absences."""

import math

import numpy as np

from common.arrays import Bools, Ids
from common.randomness import stream_key, uniform
from common.settings.experiment import Settings


def quorum_of(settings: Settings, devices: int) -> int:
    return max(1, math.ceil(settings.network.quorum * devices - 1e-9))


def sits_out(settings: Settings, ids: Ids, round: int, call: int) -> Bools:
    """Which devices `network.dropout` removes. `call` counts the tries at reaching a quorum."""
    draws = uniform(stream_key(settings.seed, "dropout", round), ids, np.array([call]))
    return draws < settings.network.dropout
