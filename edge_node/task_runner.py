"""From a request to one device's answer."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

import common.jobs.census
import common.kmeans.tasks
import common.learning.tasks  # noqa: F401  They register the built-in tasks.
from common.errors import InputError, PeerError, PluginError
from common.jobs.tasks import TASKS, Answer, Node
from common.plugins.guard import Guard
from common.plugins.registry import REGISTRIES, Need
from common.protocol import messages as m
from common.protocol.wire import unpack_arrays
from edge_node.ledger import NotAllowed


def require(need: Need) -> None:
    """Raises `InputError` unless this node has just what the server has."""
    if need.kind not in ("task", "encoding", "scheme", "model"):
        raise PeerError(f"a request for a {need.kind}")
    try:
        REGISTRIES[need.kind].matching(need)
    except InputError as error:
        raise NotAllowed(str(error)) from None


@contextlib.contextmanager
def lack_as_failure() -> Iterator[None]:
    """A node that lacks what a request names only sits the round out."""
    try:
        yield
    except InputError as error:
        raise PluginError(str(error).replace("\n", " ").rstrip(".")) from None


class TaskRunner:
    def __init__(
        self, node: Node, check: Callable[[m.Request], None] = lambda request: None
    ) -> None:
        """`check` raises `InputError` at a request that the node's owner does not allow."""
        self._node, self._check, self._guards = node, check, dict[Need, Guard]()

    def answer(self, request: m.Request) -> Answer:
        with lack_as_failure():
            self._check(request)
            return self._run(request)

    def _run(self, request: m.Request) -> Answer:
        node, coding, task = self._node, request.coding, TASKS.matching(request.task)
        if not (coding or task.built_in):
            raise PeerError("a request for a task's values, without their encoding")
        guard = self._guards[task.need] = self._guards.get(task.need) or Guard(
            task, node.settings.network
        )
        node.round = request.round
        result = guard.call(task.value, node, unpack_arrays(request.arrays))
        if isinstance(result, Answer):
            return result
        if not coding or (task.built_in and np.size(result) != coding.size):
            raise PeerError("a request that does not fit its task")
        return Answer(values=guard.floats(result, (coding.size,), "values"))
