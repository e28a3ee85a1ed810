"""Who takes part in a round: the quorum, rehearsed absences, and plug-ins that fail."""

import collections
import math
from collections.abc import Collection, Iterator

import numpy as np

from common.arrays import Bools, Ids
from common.errors import InputError, PluginError, log
from common.randomness import stream_key, uniform
from common.settings.experiment import Settings

_MAX_ROLL_CALLS = 1000


def quorum_of(settings: Settings, devices: int) -> int:
    return max(1, math.ceil(settings.network.quorum * devices - 1e-9))


def sits_out(settings: Settings, ids: Ids, round: int, call: int) -> Bools:
    """Which devices `network.dropout` removes. `call` counts the tries at reaching a quorum."""
    draws = uniform(stream_key(settings.seed, "dropout", round), ids, np.array([call]))
    return draws < settings.network.dropout


def roll_calls(settings: Settings, ids: Ids, round: int) -> Iterator[Bools]:
    """Who is present at each call that reaches a quorum. The simulator never waits for one."""
    for call in range(_MAX_ROLL_CALLS):
        present = ~sits_out(settings, ids, round, call)
        if present.sum() >= quorum_of(settings, len(ids)):
            yield present
    raise InputError(
        f"With network.dropout = {settings.network.dropout}, rounds reach no quorum.",
        "Lower network.dropout or network.quorum.",
    )


class Failures:
    """Nodes whose plug-ins fail. Each is named when it starts to, and each traceback shown once."""

    def __init__(self) -> None:
        self._latest: dict[str, PluginError] = {}
        self._shown: collections.deque[str] = collections.deque(maxlen=100)

    def note(self, name: str, round: int, error: PluginError | None) -> None:
        earlier = self._latest.pop(name, None)
        if error is None:
            if earlier:
                log.info("Round %d: node %r takes part again.", round, name)
            return
        self._latest[name] = error
        if earlier is None or earlier.cause != error.cause:
            is_new = error.trace not in self._shown
            error.log(f"Round {round}: node {name!r} is muted. ", with_trace=is_new)
            self._shown.append(error.trace)

    def present(self) -> list[str]:
        """The first few that have not taken part since."""
        return [f"Node {name!r} is muted. {error}" for name, error in [*self._latest.items()][:5]]

    def require_quorum(self, failed: Collection[str], nodes: int, quorum: int) -> None:
        """Waiting would not help: the same code would get the same broadcast."""
        if failed and nodes - len(failed) < quorum:
            first = self._latest[name := min(failed)]
            cause = f"{len(failed)} of {nodes} nodes failed, which leaves no quorum. At {name!r}: "
            error = PluginError(cause + first.cause, first.detail, first.trace, first.cure)
            error.logged = True
            raise error
