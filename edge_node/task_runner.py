"""From a request to tone energies. The simulator's nodes run this too."""

from common.dataset import Dataset
from common.errors import PeerError
from common.kmeans.tasks import TASKS
from common.phy.encodings import Numerals
from common.phy.tones import LitTones
from common.protocol import messages as m
from common.protocol.tasks import Answer, Node, known_values
from common.protocol.wire import unpack_arrays
from common.settings.experiment import Settings


class TaskRunner:
    def __init__(self, name: str, dataset: Dataset, settings: Settings) -> None:
        self._node = Node(name, dataset.points, dataset.features, settings)
        self._latest: tuple[m.Request, Answer] | None = None

    def answer(self, request: m.Request) -> Answer:
        """Worked out once, however many pages and retakes it is sent in."""
        if self._latest is None or self._latest[0] != request:
            self._latest = (request, self._run(request))
        return self._latest[1]

    def _run(self, request: m.Request) -> Answer:
        node = self._node
        node.round = request.round
        if request.task == "airmeans.linktest":
            values = known_values(node.settings.seed, node.round, [node.name], request.size)
            return Answer(LitTones.of(Numerals(node.settings.numerals).encode(values)))
        if request.task not in TASKS:
            raise PeerError(f"the unknown task {request.task!r}")
        return TASKS[request.task](node, unpack_arrays(request.arrays))
