"""A user's scheme, with each call timed and each result checked."""

import copy
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from common.arrays import Floats
from common.errors import InputError, log
from common.jobs.census import Census
from common.kmeans.scheme import GIVEN, BaseScheme, Heard, Holding, Scheme, Sent
from common.phy.tones import LitTones
from common.plugins.guard import Guard
from common.protocol.wire import checked_arrays
from common.settings.experiment import Settings

_CHANGING = (list, dict, set, deque, np.random.Generator, np.random.RandomState)


class GuardedScheme(BaseScheme):
    """Keeps its own copy of the last sound state, so that a failure spoils no checkpoint."""

    def __init__(self, inner: Scheme, guard: Guard, settings: Settings) -> None:
        super().__init__(settings, inner.clusters, inner.features)
        self._inner, self._guard, self._name = inner, guard, settings.scheme
        self._tones = guard.count(guard.call(inner.tones), "its tones")
        self._reported = guard.count(guard.call(inner.reported), "its reported numbers", 0)
        self.takes_erasures = bool(inner.takes_erasures)
        self._state: dict[str, Any] = {}
        self._warned_of = set(GIVEN)

    def tones(self) -> int:
        return self._tones

    def reported(self) -> int:
        return self._reported

    def encode_all(self, held: Holding, sent: Sent, round: int) -> tuple[LitTones, Floats]:
        guard, given = self._guard, (held.points.points.copy(), sent, round)
        energy = guard.call(self._inner.encode, *given)
        lit = LitTones.of(guard.floats(energy, (self._tones,), "energies", signed=False)[None])
        report = guard.call(self._inner.report, *given) if self._reported else np.zeros(0)
        return lit, guard.floats(report, (self._reported,), "report")

    def start(self, census: Census, devices: int) -> None:
        self._inner.centroids = self.centroids.copy()
        self._guard.call(self._inner.start, copy.deepcopy(census), devices)
        self._keep()

    def broadcast(self, round: int) -> dict[str, Any]:
        try:
            sent = checked_arrays(self._guard.call(self._inner.broadcast, round), "a broadcast")
        except InputError as error:
            raise self._guard.refusal(f"gave {str(error).splitlines()[0].rstrip('.')}") from None
        if "centroids" in sent:
            sent["centroids"] = self._checked(sent["centroids"], "centroids")
        return {"centroids": self.centroids.copy()} | sent

    def update(self, heard: Heard) -> Floats | None:
        pull = self._guard.call(self._inner.update, copy.deepcopy(heard))
        pull = None if pull is None else self._checked(pull, "pulls")
        self._keep()
        return pull

    def state(self) -> dict[str, Any]:
        return self._state

    def restore(self, state: dict[str, Any]) -> None:
        self._guard.call(self._inner.restore, copy.deepcopy(state))
        self._keep()

    def _checked(self, values: object, what: str) -> Floats:
        return self._guard.floats(values, (self.clusters, self.features), what)

    def _keep(self) -> None:
        inner = self._inner
        centroids = self._checked(inner.centroids, "centroids")
        state = self._guard.call(inner.state)
        try:
            assert isinstance(state, Mapping)
            arrays = {str(name): np.array(value) for name, value in state.items()}
            assert all(array.dtype.kind in "biufc" for array in arrays.values())
        except (AssertionError, ValueError):
            cause = "gave a state that is not arrays of numbers by name"
            raise self._guard.refusal(cause) from None
        self.centroids, self.converged, self._state = centroids, bool(inner.converged), arrays
        if type(inner).state is Scheme.state:
            unkept = {name for name, value in vars(inner).items() if isinstance(value, _CHANGING)}
            for name in unkept - self._warned_of:
                self._warned_of.add(name)
                log.warning(
                    "A checkpoint cannot keep self.%s of the scheme %r, so a resumed run may "
                    "differ. Keep arrays and numbers, or write state and restore.",
                    name,
                    self._name,
                )
