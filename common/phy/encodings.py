"""Plain values as tone energies, and their sum from the summed energies."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from common.arrays import Floats
from common.errors import InputError
from common.phy.numerals import NumeralCode
from common.plugins.registry import Registry
from common.settings import experiment


class Encoding(Protocol):
    """How values in [-1, 1] become energies. A tone of energy 1 arrives at `channel.snr_db`."""

    def tones(self, size: int, /) -> int:
        """How many tones `size` values take."""

    def encode(self, values: Floats, /) -> ArrayLike:
        """From (devices, size) values to (devices, tones) energies, none negative."""

    def decode(self, energy: Floats, devices: int, /) -> ArrayLike:
        """From (tones,) energies, summed and less the noise, to the (size,) sum of the values."""


ENCODINGS: Registry[Encoding] = Registry("encoding")


def register_encoding(name: str, encoding: Encoding, *, version: str | None = None) -> None:
    """Make `encoding` available to `open_air`, `air_sum` and `linktest`."""
    methods = (getattr(encoding, method, None) for method in ("tones", "encode", "decode"))
    if isinstance(encoding, type) or not all(map(callable, methods)):
        raise InputError(
            f"The encoding {name!r} is not an object with tones, encode and decode.",
            'Give an instance, as in register_encoding("mine", Mine()).',
        )
    ENCODINGS.add(name, encoding, version)


class NumeralEncoding:
    """The paper's: each of a value's D numerals lights one of β tones."""

    def __init__(self, settings: experiment.Numerals) -> None:
        self.code = NumeralCode(settings.base or 5, settings.digits or 2)
        # The paper's E_s is √β, although β would give a unit mean power.
        self.symbol_energy = settings.symbol_energy or math.sqrt(self.code.base)

    @property
    def settings(self) -> experiment.Numerals:
        """With the defaults spelled out."""
        return experiment.Numerals(self.code.base, self.code.digits, self.symbol_energy)

    def tones(self, size: int) -> int:
        return size * self.code.tones_per_value

    def encode(self, values: Floats) -> Floats:
        devices, size = values.shape
        lit = self.code.tones(values, np.arange(size)).reshape(devices, -1)
        energy = np.zeros((devices, self.tones(size)))
        np.put_along_axis(energy, lit, self.symbol_energy, axis=1)
        return energy

    def decode(self, energy: Floats, devices: int) -> Floats:
        return self.code.sum_of(energy) / self.symbol_energy


class TwoTone:
    """The positive part on one tone, and the negative on the other. Zero is silent."""

    def tones(self, size: int) -> int:
        return 2 * size

    def encode(self, values: Floats) -> Floats:
        parts: Floats = np.maximum(np.stack([values, -values], axis=-1), 0.0)
        return 2 * parts.reshape(len(values), -1)  # at most 1 a tone, on average

    def decode(self, energy: Floats, devices: int) -> Floats:
        return (energy[0::2] - energy[1::2]) / 2


class Offset:
    """One tone, whose energy rises from 0 to 1 with the value."""

    def tones(self, size: int) -> int:
        return size

    def encode(self, values: Floats) -> Floats:
        return (values + 1) / 2

    def decode(self, energy: Floats, devices: int) -> Floats:
        return 2 * energy - devices


class Dither:
    """One tone a value. `SumCode` turns the values by common signs, and keeps what is left over."""

    def tones(self, size: int) -> int:
        return size

    def encode(self, values: Floats) -> Floats:
        return np.maximum(values, 0)

    def decode(self, energy: Floats, devices: int) -> Floats:
        return energy


class Inversion:
    """Coherent, so complex symbols take the place of energies. Two values share a tone."""

    def tones(self, size: int) -> int:
        return math.ceil(size / 2)

    def encode(self, values: Floats) -> ArrayLike:
        return np.pad(values, ((0, 0), (0, values.shape[1] % 2))).view(np.complex128)

    def decode(self, energy: Floats, devices: int) -> Floats:
        return energy.view(np.float64)


@dataclass(frozen=True)
class Vote:
    """Sends only the signs. The louder wins, as if every device had sent that sign."""

    carrier: Encoding

    def tones(self, size: int) -> int:
        return self.carrier.tones(size)

    def encode(self, values: Floats) -> ArrayLike:
        return self.carrier.encode(np.sign(values))

    def decode(self, energy: Floats, devices: int) -> ArrayLike:
        return devices * np.sign(self.carrier.decode(energy, devices))


COHERENT, VOTES = ("inversion", "obda"), ("vote", "obda")


def refuse_coherent(encoding: str) -> None:
    """On radios."""
    if str(encoding).lower() in COHERENT:
        raise InputError(
            f"The encoding {encoding!r} is coherent: each device must know the phase of its "
            "channel, which stock radios cannot.",
            "Use it in `simulate`, or choose two-tone, dither or vote.",
        )


register_encoding("numerals", NumeralEncoding(experiment.Numerals()))
register_encoding("two-tone", TwoTone())
register_encoding("offset", Offset())
register_encoding("vote", Vote(TwoTone()))
register_encoding("dither", Dither())
register_encoding("inversion", Inversion())
register_encoding("obda", Vote(Inversion()))  # two signs as one QPSK symbol
