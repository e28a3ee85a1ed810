"""What the two halves of a scheme say to each other. Nothing here knows of radios or sockets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from common.arrays import Floats, Ids, Ints, Symbols
from common.kmeans.local_sums import LocalSums, Totals
from common.randomness import qpsk, stream_key


@dataclass(frozen=True)
class Plan:
    """The sizes of a round. Both ends work them out from the settings alone."""

    tones: int
    scales: int  # the length of `Broadcast.scales`
    link_values_per_device: int  # numbers in a device's `Report`; 0 if it sends none
    mean_tone_energy: float  # the most that one device sends, averaged over all the tones
    needs_utility: bool


@dataclass(frozen=True)
class Broadcast:
    round: int  # from 1
    centroids: Floats  # (clusters, features)
    scales: Floats  # flat, finite and positive: v_max, or whatever the scheme divides by


@dataclass(frozen=True)
class LitTones:
    """The tones that devices switch on: three flat arrays with one entry per (device, tone)."""

    device: Ints
    tone: Ints
    energy: Floats

    def symbols(self, ids: Ids, seed: int, round: int) -> Symbols:
        """Each entry's amplitude, with the random QPSK phase that keeps a waveform's peaks low."""
        phases = qpsk(stream_key(seed, "phase", round), ids[self.device], self.tone)
        return np.sqrt(self.energy) * phases


@dataclass(frozen=True)
class Report:
    """What the paper's scheme sends over the control link, from one device or merged."""

    sizes: Floats  # (clusters,)
    largest_value: float

    @classmethod
    def merged(cls, reports: Sequence["Report"]) -> "Report":
        sizes = np.sum([report.sizes for report in reports], axis=0)
        return cls(sizes, max(report.largest_value for report in reports))


@dataclass(frozen=True)
class Reception:
    """What the server heard, in units of one device's tone of unit energy."""

    energy: Floats  # (tones,) less the noise floor; negative values stay, or sums would be biased
    noise_power: float


class DeviceHalf(Protocol):
    """Serves every device in `sums` at once. `ids[sums.device]` keys their random draws."""

    def encode(self, sums: LocalSums, broadcast: Broadcast, ids: Ids) -> LitTones: ...

    def report(self, sums: LocalSums) -> Report | None: ...


class ServerHalf(Protocol):
    centroids: Floats

    @property
    def converged(self) -> bool:
        """Whether the run should stop before its last round."""

    def broadcast(self, round: int) -> Broadcast: ...

    def decode(self, broadcast: Broadcast, heard: Reception, report: Report | None) -> Totals:
        """Estimate the totals. Changes no state."""

    def update(self, round: int, totals: Totals, report: Report | None, share: float) -> None:
        """Move the centroids. `share` of all the points took part in this round."""

    def state(self) -> dict[str, Floats]:
        """All that `restore` needs to carry on, in a new object, as if unbroken."""

    def restore(self, state: dict[str, Floats]) -> None: ...
