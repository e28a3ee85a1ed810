"""A release: all that a node's points ever contribute to a private run.

The server asks a question, and the node answers it once, with noise. What it transmits in each
round is worked out from that answer alone.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from common.arrays import Floats, Ints
from common.errors import PeerError
from common.kmeans.kernels import PointSet, plain
from common.kmeans.scheme import Sent, scales_in
from common.privacy.mechanism import LEAST_RHO, MOST_RHO, deviation_for
from common.protocol.wire import floats_in
from common.randomness import generator

MOST_VALUES = 200_000
_PULL_STEPS = 1024  # a pull of full length, in whole numbers
_GATE, _CONCENTRATED = 2.7, 4.0


@dataclass(frozen=True)
class Question:
    """How many points lie nearest to each site; or, with `radii`, how they pull at it."""

    box: Floats  # (2, features): points are clipped to it
    sites: Floats
    radii: Floats | None  # each point's pull is cut to its site's, and counts in units of it
    rho: float

    @classmethod
    def of(cls, sent: Sent) -> "Question":
        features = sent["centroids"].shape[1]
        sites = floats_in(sent, "sites", (np.size(sent.get("sites", ())) // features, features))
        box, rho = floats_in(sent, "box", (2, features)), float(floats_in(sent, "rho", ()))
        radii = scales_in(sent, "radii", (len(sites),)) if "radii" in sent else None
        question = cls(box, sites, radii, rho)
        sound = 0 < question.size <= MOST_VALUES and LEAST_RHO <= rho <= MOST_RHO
        if not (sound and max(np.abs(box).max(), np.abs(sites).max()) < 1e130):
            raise PeerError("a private question that is out of range")
        return question

    def arrays(self) -> dict[str, Floats]:
        radii = {} if self.radii is None else {"radii": self.radii}
        return {"box": self.box, "sites": self.sites, "rho": np.array(self.rho), **radii}

    @property
    def size(self) -> int:
        return len(self.sites) if self.radii is None else self.sites.size

    @property
    def sensitivity(self) -> int:
        """The most that one point can move the exact answer, in Euclidean length."""
        return 1 if self.radii is None else _PULL_STEPS

    @property
    def key(self) -> str:
        parts = [(name, array.shape, array.tobytes()) for name, array in self.arrays().items()]
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def exact(self, points: Floats, device: Ints, devices: int, *, at_a_node: bool = True) -> Ints:
        """(devices, size) sums of what each point gives by itself, in whole numbers."""
        points = np.clip(points, *self.box)
        if at_a_node:  # the server could time the count from which a compiled kernel loads
            site = plain.nearest(points, self.sites, False)[0]
        else:
            site = PointSet(points, 0 * device).labels(self.sites)
        if self.radii is None:
            counts = np.bincount(device * self.size + site, minlength=devices * self.size)
            return counts.reshape(devices, -1)
        offset = points - self.sites[site]
        length = np.maximum(np.sqrt((offset**2).sum(axis=1)), self.radii[site])
        with np.errstate(over="ignore"):
            pull = np.trunc(np.clip(offset / length[:, None], -1, 1) * _PULL_STEPS).astype(np.int64)
        pull *= ((pull**2).sum(axis=1) <= _PULL_STEPS**2)[:, None]  # whatever rounding has done
        total = np.zeros((devices, *self.sites.shape), np.int64)
        np.add.at(total, (device, site), pull)
        return total.reshape(devices, -1)

    def to_send(self, answers: Ints) -> Floats:
        """From noisy answers to values. This sees no point, so it costs no privacy.

        A device whose counts stand well out of its noise leaves out the rest, which are mostly
        noise. Where devices hold regions, the sum then has one device's noise, not all of theirs.
        """
        values, noise = answers / self.sensitivity, deviation_for(self.rho)
        if self.radii is not None:
            return values
        stands_out = np.abs(values) > _GATE * noise
        kept, rest = ((values**2 * part).sum(axis=1) for part in (stands_out, ~stands_out))
        hidden = np.maximum(rest - 0.94 * self.size * noise**2, 0)
        gated = kept > _CONCENTRATED * (hidden + noise**2 * np.sqrt(2 * self.size))
        return np.asarray(np.where(gated[:, None], values * stands_out, values))


def seeded_releaser(seed: int, held: PointSet, devices: int) -> Callable[[Question], Ints]:
    """For the simulator alone. Whoever knows the seed can take this noise out again."""

    def release(question: Question) -> Ints:
        exact = question.exact(held.points, held.device, devices, at_a_node=False)
        noise = generator(seed, f"noise of {question.key}").standard_normal(exact.shape)
        noise *= deviation_for(question.rho, question.sensitivity)
        return exact + np.rint(noise).astype(np.int64)

    return release
