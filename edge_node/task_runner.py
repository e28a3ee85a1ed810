"""From a request to one device's tone energies."""

from collections.abc import Callable

import numpy as np
from msgspec.structs import replace

import common.kmeans.tasks  # noqa: F401  It registers k-means's tasks.
from common.errors import InputError, PeerError, PluginError
from common.jobs.tasks import TASKS, Answer, Node
from common.phy.sum_code import SumCode
from common.plugins.guard import Guard
from common.plugins.registry import REGISTRIES, Need
from common.protocol import messages as m
from common.protocol.wire import unpack_arrays
from edge_node.ledger import NotAllowed

_OWN_SHARE_OF_DEADLINE = 0.8  # so that the server hears of a hang before it gives the node up


def require(need: Need) -> None:
    """Raises `InputError` unless this node has just what the server has."""
    if need.kind not in ("task", "encoding", "scheme"):
        raise PeerError(f"a request for a {need.kind}")
    try:
        REGISTRIES[need.kind].matching(need)
    except InputError as error:
        raise NotAllowed(str(error)) from None


class TaskRunner:
    def __init__(
        self, node: Node, check: Callable[[m.Request], None] = lambda request: None
    ) -> None:
        """`check` raises `InputError` at a request that the node's owner does not allow."""
        self._check = check
        self._node, network = node, node.settings.network
        network = replace(network, deadline_s=_OWN_SHARE_OF_DEADLINE * network.deadline_s)
        node.settings = replace(node.settings, network=network)
        self._guards: dict[Need, Guard] = {}
        self._code: SumCode | None = None

    def answer(self, request: m.Request) -> Answer:
        try:
            self._check(request)
            return self._run(request)
        except InputError as error:  # it lacks what the request names
            raise PluginError(str(error).replace("\n", " ").rstrip(".")) from None

    def _run(self, request: m.Request) -> Answer:
        node, coding, task = self._node, request.coding, TASKS.matching(request.task)
        if not (coding or task.built_in):
            raise PeerError("a request for a task's values, without their encoding")
        if coding and (self._code is None or self._code.coding != coding):
            self._code = SumCode(coding, node.settings)
        guard = self._guards.setdefault(task.need, Guard(task, node.settings.network))
        node.round = request.round
        result = guard.call(task.value, node, unpack_arrays(request.arrays))
        if isinstance(result, Answer):
            return result
        if not (coding and self._code) or (task.built_in and np.size(result) != coding.size):
            raise PeerError("a request that does not fit its task")
        return Answer(self._code.encode(guard.floats(result, (coding.size,), "values")[None]))
