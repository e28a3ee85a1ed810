"""Tone energies: as devices send them, and as the server hears their sum."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from common.arrays import Bools, Floats, Ids, Ints, Symbols
from common.randomness import qpsk, stream_key


@dataclass(frozen=True)
class LitTones:
    """The tones that devices switch on: three flat arrays with one entry per (device, tone)."""

    device: Ints
    tone: Ints
    energy: Floats

    @classmethod
    def of(cls, energy: Floats) -> "LitTones":
        """From energies of shape (devices, tones)."""
        device, tone = np.nonzero(energy)
        return cls(device, tone, energy[device, tone])

    @classmethod
    def joined(cls, parts: Sequence[tuple[int, "LitTones"]]) -> "LitTones":
        """Each part comes with the number of its first device."""
        return cls(
            np.concatenate([first + part.device for first, part in parts]),
            np.concatenate([part.tone for _, part in parts]),
            np.concatenate([part.energy for _, part in parts]),
        )

    def only(self, present: Bools | None) -> "LitTones":
        """Of the devices that are present."""
        energy = self.energy if present is None else self.energy * present[self.device]
        return LitTones(self.device, self.tone, energy)

    def summed(self, tones: int) -> Floats:
        return np.bincount(self.tone, self.energy, tones).astype(np.float64, copy=False)

    def symbols(self, ids: Ids, seed: int, round: int) -> Symbols:
        """Each entry's amplitude, with the random QPSK phase that keeps a waveform's peaks low."""
        phases = qpsk(stream_key(seed, "phase", round), ids.take(self.device), self.tone)
        return np.sqrt(self.energy) * phases


SILENCE = LitTones.of(np.zeros((1, 0)))


@dataclass(frozen=True)
class Reception:
    """What the server heard, in units of one device's tone of unit energy."""

    energy: Floats  # (tones,) less the noise floor; negative values stay, or sums would be biased
    noise_power: float
    erased: Bools  # (tones,) hit by a stranger, and so not heard; their energy is given as 0

    @classmethod
    def whole(cls, energy: Floats, noise_power: float) -> "Reception":
        return cls(energy, noise_power, np.zeros(len(energy), bool))

    @classmethod
    def unheard(cls, tones: int) -> "Reception":
        return cls(np.zeros(tones), 1.0, np.ones(tones, bool))

    @classmethod
    def of_pages(cls, pages: Sequence[tuple[Ints, "Reception"]], backoff_db: float) -> "Reception":
        """Each page comes with its tones' numbers. A later one fills in what was erased."""
        count = 1 + max(int(tones.max()) for tones, _ in pages)
        energy, erased = np.zeros(count), np.ones(count, bool)
        for tones, page in pages:
            energy[tones], erased[tones] = page.energy, page.erased
        unit, noise = 10 ** (backoff_db / 10), np.mean([page.noise_power for _, page in pages])
        return cls(energy * unit, float(noise) * unit, erased)
