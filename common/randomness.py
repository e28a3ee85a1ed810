"""Random draws that depend only on (seed, round, purpose, device), never on what ran before.

A resumed run therefore equals an unbroken one, and a node draws what the simulator draws for it.
"""

import hashlib
import struct
from collections.abc import Iterable

import numpy as np

from common.arrays import Floats, Ids, Ints, Symbols

_QPSK = np.exp(1j * np.pi * (0.25 + 0.5 * np.arange(4)))
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_SPLITMIX64 = [
    (np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)),
    (np.uint64(27), np.uint64(0x94D049BB133111EB)),
]


def stream_key(seed: int, purpose: str, *counters: int) -> int:
    """A 64-bit key for one use of randomness."""
    numbers = struct.pack(f"<{1 + len(counters)}Q", seed, *counters)
    digest = hashlib.blake2b(purpose.encode(errors="replace") + numbers, digest_size=8).digest()
    return int.from_bytes(digest, "little")


def generator(seed: int, purpose: str, *counters: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(stream_key(seed, purpose, *counters)))


def device_ids(names: Iterable[str]) -> Ids:
    """Identify devices by name, so that their draws do not depend on who else takes part."""
    return np.array([stream_key(0, name) for name in names], dtype=np.uint64)


def _bits(key: int, ids: Ids, slot: Ints) -> Ids:
    bits: Ids = (ids ^ np.uint64(key)) + slot.astype(np.uint64) * _GOLDEN
    for shift, multiplier in _SPLITMIX64:
        bits ^= bits >> shift
        bits *= multiplier
    return bits


def uniform(key: int, ids: Ids, slot: Ints) -> Floats:
    """One draw in [0, 1) for each (device, slot). The two arrays broadcast."""
    draws: Floats = (_bits(key, ids, slot) >> np.uint64(11)).view(np.int64).astype(np.float64)
    return draws * 2.0**-53


def qpsk(key: int, ids: Ids, slot: Ints) -> Symbols:
    """One unit QPSK symbol for each (device, slot). The two arrays broadcast."""
    return _QPSK.take((_bits(key, ids, slot) >> np.uint64(62)).view(np.int64))
