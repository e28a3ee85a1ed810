"""The per-tone model of the air: y = Σ h·x + w, drawn anew each round."""

import math

import numpy as np

from common.arrays import Floats, Ids, Symbols
from common.phy.tones import LitTones, Reception
from common.randomness import generator, stream_key, uniform
from common.settings.experiment import Channel, ChannelModel


def receive(
    lit: LitTones, tones: int, ids: Ids, channel: Channel, seed: int, round: int
) -> Reception:
    """Each tone's energy, averaged over the antennas. Its draw does not depend on other tones."""
    if channel.is_exact:
        return Reception.whole(lit.summed(tones), 0.0)
    rng = generator(seed, "channel", round)
    noise_power, antennas = channel.noise_power, channel.antennas
    energy: Floats
    if channel.model == "selective":
        # Independent Gaussian gains and noise add up to one Gaussian, so |y|² is exponential.
        mean_energy = lit.summed(tones) + noise_power
        energy = mean_energy * rng.standard_gamma(antennas, tones)
    else:
        energy, sent = np.zeros(tones), lit.symbols(ids, seed, round)
        for _ in range(antennas):
            noise = _complex_normal(rng, tones)
            noise.view(np.float64)[:] *= math.sqrt(noise_power)  # a complex product takes longer
            flat = channel.model == "flat"
            symbols = sent * _complex_normal(rng, len(ids))[lit.device] if flat else sent
            real = np.bincount(lit.tone, symbols.real, tones) + noise.real
            imag = np.bincount(lit.tone, symbols.imag, tones) + noise.imag
            energy += real**2 + imag**2
    return Reception.whole(energy / antennas - noise_power, noise_power)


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
