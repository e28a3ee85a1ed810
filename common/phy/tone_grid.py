"""The OFDM grid: which tones exist, how loud they are, and where a page of the payload goes.

A tone is named by its FFT bin, 0 to `size - 1`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from common.arrays import Bools, Floats, Ints
from common.randomness import generator
from common.settings.experiment import RadioSettings

SIMULATED_CARRIER_HZ = 915e6
MAX_MEAN_TONE_ENERGY = 4.0
MAX_OFFSET_PPM = 120.0
FULL_LOAD_RMS = 0.3  # of full scale; I or Q then clips once in 400,000 samples
BURST_PERIODS = 2  # the turn of a pilot's phase from one to the next gives its frequency
BAND_EDGE = 0.4  # of the sample rate; a Pluto's filter is flat to 0.45
_DC_GUARD_TONES = 4
_COMB_TONES = 16


@dataclass(frozen=True)
class ToneGrid:
    radio: RadioSettings

    @property
    def size(self) -> int:
        return self.radio.fft_size

    @property
    def carrier_hz(self) -> float:
        return self.radio.carrier_hz or SIMULATED_CARRIER_HZ

    @property
    def spacing_hz(self) -> float:
        return self.radio.sample_rate_hz / self.size

    @property
    def burst_samples(self) -> int:
        return self.radio.prefix_samples + BURST_PERIODS * self.size

    @cached_property
    def signed(self) -> Ints:
        """Each bin's distance from the carrier, in tones."""
        return (np.arange(self.size) + self.size // 2) % self.size - self.size // 2

    @cached_property
    def usable(self) -> Ints:
        """The bins clear of DC and the band edges, from the lowest frequency to the highest."""
        above = np.arange(_DC_GUARD_TONES + 1, int(BAND_EDGE * self.size) + 1)
        return np.concatenate([self.size - above[::-1], above])

    @property
    def near_dc(self) -> Bools:
        """The bins that the radios' own LOs leak into."""
        return np.abs(self.signed) <= _DC_GUARD_TONES

    @property
    def full_load_energy(self) -> float:
        """The most that one node may send at once, over all tones."""
        return MAX_MEAN_TONE_ENERGY * len(self.usable)

    @property
    def tone_amplitude(self) -> float:
        """Of a tone of unit energy. It is fixed: scaling each waveform would corrupt the sum."""
        return FULL_LOAD_RMS / math.sqrt(self.full_load_energy)

    def by_bin(self, response: Sequence[float]) -> Floats:
        """From equal steps across the usable tones; 1 in the other bins."""
        steps, gain = np.linspace(0, 1, len(response)), np.ones(self.size)
        gain[self.usable] = np.interp(np.linspace(0, 1, len(self.usable)), steps, response)
        return gain

    def probe_bins(self, kind: Literal["comb", "sounding"], name: str) -> Ints:
        """Each node has its own, so that one that is stuck on the air cannot pass for another.

        The comb is for the wide frequency search: it matches itself at one shift only. The
        sounding is for measuring power: one tone of each pair, so that the rest show the noise.
        """
        rng = generator(0, f"{kind} of {name}")
        if kind == "sounding":
            pairs = len(self.usable) // 2
            return np.asarray(self.usable[2 * np.arange(pairs) + rng.integers(2, size=pairs)])
        inner = self.usable[np.abs(self.signed[self.usable]) <= self.size // 4]
        return np.array([rng.choice(part[1:]) for part in np.array_split(inner, _COMB_TONES)])

    def payload_bins(self, reserved: Bools, count: int, key: int) -> Ints:
        """Where `count` payload tones go. Each `key` reorders them, so none stays in a fade."""
        free = self.usable[~reserved[self.usable]]
        return generator(key, "permutation").permutation(free)[:count]


def pack_mask(mask: Bools) -> bytes:
    return np.packbits(mask).tobytes()


def unpack_mask(packed: bytes) -> Bools:
    return np.unpackbits(np.frombuffer(packed, np.uint8)).view(np.bool_)
