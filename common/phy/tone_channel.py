"""The per-tone model of the air: y = Σ h·x + w, drawn anew each round."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from common.arrays import Ids, Symbols
from common.phy.tones import LitTones, Reception
from common.randomness import generator, stream_key, uniform
from common.settings.experiment import Channel, ChannelModel

_CUT_OFF = 0.1  # of |h|², under which a device does not invert its channel
_INVERSE_GAIN = 1.8229239584  # E₁ of that: the mean of 1/|h|² above it


class ToneChannel:
    """Takes the devices' tones a block at a time, so that any number of them fits in memory."""

    def __init__(self, tones: int, ids: Ids, channel: Channel, seed: int, round: int) -> None:
        self._tones, self._ids, self._channel, self._draw = tones, ids, channel, (seed, round)
        self._rng, self._adds_energy = generator(seed, "channel", round), channel.model != "awgn"
        self._noises: Iterable[Symbols] = (self._noise() for _ in range(channel.antennas))
        self._fades: Sequence[Symbols | None] = [None]
        if channel.model == "flat":
            drawn = [(noise, _complex_normal(self._rng, len(ids))) for noise in self._noises]
            (self._noises, self._fades), self._adds_energy = zip(*drawn, strict=True), False
        self._sums: Any = np.zeros(tones if self._adds_energy else (len(self._fades), 2, tones))

    def add(self, lit: LitTones) -> None:
        if self._adds_energy:
            self._sums += lit.summed(self._tones)
            return
        sent = lit.symbols(self._ids, *self._draw)
        for (real, imag), fades in zip(self._sums, self._fades, strict=True):
            symbols = sent if fades is None else sent * fades[lit.device]
            real += np.bincount(lit.tone, symbols.real, self._tones)
            imag += np.bincount(lit.tone, symbols.imag, self._tones)

    def reception(self) -> Reception:
        """Each tone's energy, averaged over the antennas. Its draw does not depend on others'."""
        noise_power, antennas = self._channel.noise_power, self._channel.antennas
        if self._channel.is_exact:
            return Reception.whole(self._sums, 0.0)
        if self._adds_energy:
            # Independent Gaussian gains and noise add up to one Gaussian, so |y|² is exponential.
            energy = (self._sums + noise_power) * self._rng.standard_gamma(antennas, self._tones)
        else:
            energy = np.zeros(self._tones)
            for (real, imag), noise in zip(itertools.cycle(self._sums), self._noises):
                energy += (real + noise.real) ** 2 + (imag + noise.imag) ** 2
        return Reception.whole(energy / antennas - noise_power, noise_power)

    def _noise(self) -> Symbols:
        noise = _complex_normal(self._rng, self._tones)
        noise.view(np.float64)[:] *= math.sqrt(self._channel.noise_power)  # quicker than complex
        return noise


class InvertedChannel:
    """Truncated channel inversion. Where the others have energies, this has complex symbols."""

    def __init__(self, tones: int, ids: Ids, channel: Channel, seed: int, round: int) -> None:
        self._channel, self._rng = channel, generator(seed, "channel", round)
        self._sum, self._energies = np.zeros(tones, np.complex128), np.zeros(len(ids))
        self._flat_gains = self._rng.exponential(size=len(ids))

    def add(self, lit: LitTones) -> None:
        symbols, rng, model = lit.energy.astype(np.complex128), self._rng, self._channel.model
        self._energies += np.bincount(lit.device, np.abs(symbols) ** 2, len(self._energies))
        if model != "awgn":
            is_flat, count = model == "flat", len(symbols)
            gains = self._flat_gains[lit.device] if is_flat else rng.exponential(size=count)
            symbols *= gains >= _CUT_OFF
        if error := math.radians(self._channel.phase_error_deg):
            symbols *= np.exp(1j * error * rng.standard_normal(len(symbols)))
        self._sum.real += np.bincount(lit.tone, symbols.real, len(self._sum))
        self._sum.imag += np.bincount(lit.tone, symbols.imag, len(self._sum))

    def reception(self) -> Reception:
        """The common gain gives the loudest device a mean power of 1 a tone."""
        tones, fades = len(self._sum), self._channel.model != "awgn"
        noise_power = self._channel.noise_power * self._energies.max() / tones
        noise_power *= _INVERSE_GAIN if fades else 1
        heard: Any = self._sum + math.sqrt(noise_power) * _complex_normal(self._rng, tones)
        return Reception.whole(heard * math.exp(_CUT_OFF * fades), noise_power)


def receive(
    lit: LitTones,
    tones: int,
    ids: Ids,
    channel: Channel,
    seed: int,
    round: int,
    *,
    coherent: bool = False,
) -> Reception:
    air = (InvertedChannel if coherent else ToneChannel)(tones, ids, channel, seed, round)
    air.add(lit)
    return air.reception()


def emulated_sum(lit: LitTones, ids: Ids, model: ChannelModel, seed: int, round: int) -> Symbols:
    """Σ h·x on each tone up to the last that is lit, as one node sends it for all its devices."""
    sent = lit.symbols(ids, seed, round)
    if model in ("flat", "selective"):
        owner, slot = ids.take(lit.device), lit.tone * (model == "selective")
        power, turns = (uniform(stream_key(seed, x, round), owner, slot) for x in ("fade", "turn"))
        angle = (2 * np.pi * turns).astype(np.float32)
        sent *= np.sqrt(-np.log1p(-power)) * (np.cos(angle) + 1j * np.sin(angle))
    return np.bincount(lit.tone, sent.real) + 1j * np.bincount(lit.tone, sent.imag)


def _complex_normal(rng: np.random.Generator, count: int) -> Symbols:
    draws: Symbols = (rng.standard_normal(2 * count) * math.sqrt(0.5)).view(np.complex128)
    return draws
