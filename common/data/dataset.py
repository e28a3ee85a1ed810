"""Points, and the devices that hold them."""

import hashlib
from dataclasses import dataclass, field, replace
from typing import TypedDict

import numpy as np

from common.arrays import Floats, Ints, Texts
from common.randomness import generator

BY_FILE = "By file"  # a column's key has no capital


class PassedOver(TypedDict):
    what: str  # line, row, column, time, sheet, array or file
    why: str
    count: int
    first: list[str]  # the places or names of the first few
    warned: bool  # it looks like data


class Account(TypedDict, total=False):
    """What became of the input, as plain data. Empty if the points were not read from any."""

    rows_used: int
    passed_over: list[PassedOver]
    doubts: list[str]  # warnings about what is used, such as a value that may mean "no reading"


@dataclass(frozen=True)
class Dataset:
    points: Floats  # (points, features), finite
    features: tuple[str, ...]
    device: Ints  # (points,) index into `device_names`
    device_names: tuple[str, ...]  # a device may hold no point; empty if the source names none
    rows: Ints  # (points,) place among the source's data rows, from 1
    skipped_rows: int = 0  # rows left out for a missing feature
    account: Account = field(default_factory=lambda: Account())
    labels: Texts | None = None  # (points,) each one's class
    test: "Dataset | None" = None  # held out, for the server to score a model on
    split: str = ""  # what in the source names each row's device: a column's key, or `BY_FILE`

    @classmethod
    def empty(cls, features: tuple[str, ...], device_names: tuple[str, ...]) -> "Dataset":
        none = np.zeros(0, np.int64)
        return cls(np.zeros((0, len(features))), features, none, device_names, none)

    def dealt(self, devices: int, seed: int) -> "Dataset":
        """Deal the points out to `devices` devices, evenly and at random."""
        device = generator(seed, "deal").permutation(len(self.points)) % devices
        return replace(self, device=device, device_names=numbered_names(devices))

    def dealt_by_label(self, devices: int, seed: int, alpha: float) -> "Dataset":
        """Each class's shares of the devices are one Dirichlet draw."""
        assert self.labels is not None
        rng, device = generator(seed, "deal by label"), np.zeros(len(self.points), np.int64)
        order = rng.permutation(len(device))
        order = order[np.argsort(self.labels[order], kind="stable")]
        for rows in np.split(order, np.unique(self.labels[order], return_index=True)[1][1:]):
            ends = len(rows) * rng.dirichlet(np.full(devices, alpha)).cumsum()[:-1]
            device[rows] = np.searchsorted(ends, np.arange(len(rows)) + 0.5)
        return replace(self, device=device, device_names=numbered_names(devices))

    def share_of(self, *names: str) -> "Dataset":
        """The points of these devices. One that it does not know holds none."""
        places = {name: place for place, name in enumerate(names)}
        device = np.array([places.get(name, -1) for name in self.device_names] or [-1])[self.device]
        own = device >= 0
        share = Dataset(self.points[own], self.features, device[own], names, self.rows[own])
        return replace(share, labels=None if self.labels is None else self.labels[own])

    def sizes(self) -> Ints:
        """How many points each device holds."""
        return np.bincount(self.device, minlength=len(self.device_names))

    def digest(self) -> str:
        """A fingerprint that tells whether a run is resumed on the same data."""
        digest = hashlib.sha256(repr((self.features, self.device_names)).encode())
        digest.update(np.ascontiguousarray(self.points).data)
        digest.update(np.ascontiguousarray(self.device).data)
        if self.labels is not None:
            digest.update("\n".join(self.labels.tolist()).encode(errors="replace"))
        if self.test:
            digest.update(self.test.digest().encode())
        return digest.hexdigest()


def numbered_names(devices: int) -> tuple[str, ...]:
    return tuple(f"d{number}" for number in range(1, devices + 1))
