"""What is wrong with each simulated radio, and the presets that say how wrong."""

import math
from dataclasses import dataclass, field

import numpy as np

from common.arrays import Samples, Symbols
from common.randomness import generator
from common.settings.experiment import Air, ChannelModel, filled

_PRESETS = {
    "ideal": {
        "random_start": False,
        "timing_error_samples": 16,
        "crystal_ppm": 0.0,
        "drift_ppm_per_capture": 0.0,
        "path_loss_db": 20.0,
        "path_loss_spread_db": 0.0,
        "dc_offset": 0.0,
        "iq_imbalance": 0.0,
        "converter_bits": 0,
        "interferer_probability": 0.0,
    },
    "lab": {
        "random_start": True,
        "timing_error_samples": 16,
        "crystal_ppm": 25.0,
        "drift_ppm_per_capture": 0.005,
        "path_loss_db": 20.0,
        "path_loss_spread_db": 30.0,
        "dc_offset": 0.005,
        "iq_imbalance": 0.015,
        "converter_bits": 12,
        "interferer_probability": 0.02,
    },
}


def with_air_defaults(air: Air, model: ChannelModel) -> Air:
    multipath = air.preset == "lab" or model == "selective"
    return filled(air, multipath_taps=8 if multipath else 1, **_PRESETS[air.preset])


@dataclass(frozen=True)
class Mixer:
    dc_offset: complex  # of full scale
    image: complex  # IQ imbalance: the gain from each tone to its mirror

    def distort(self, samples: Samples) -> Samples:
        image = samples.conj() * np.complex64(self.image)
        return samples + image + np.complex64(self.dc_offset)


@dataclass(frozen=True)
class Impairments:
    mean_ppm: float
    swing_ppm: float
    swing_radians_per_capture: float
    swing_phase: float
    delay_samples: int
    taps: Symbols  # of the path to the server, its loss included
    transmitter: Mixer
    receiver: Mixer
    _responses: dict[int, Samples] = field(default_factory=dict)

    def clock(self, capture: int) -> float:
        """The crystal's rate over its nominal rate. It drives the carrier and the sample clock."""
        swing = math.sin(self.swing_phase + self.swing_radians_per_capture * capture)
        return 1 + 1e-6 * (self.mean_ppm + self.swing_ppm * swing)

    def response(self, length: int) -> Samples:
        """The path's gain at each bin of an FFT of this length."""
        if length not in self._responses:
            self._responses.clear()
            self._responses[length] = np.fft.fft(self.taps, length).astype(np.complex64)
        return self._responses[length]


def draw_impairments(air: Air, seed: int, name: str) -> Impairments:
    def draw(fault: str) -> np.random.Generator:
        # One stream per fault, so that switching one off leaves the others as they were.
        return generator(seed, f"{fault} of {name}")

    def mixer(side: str) -> Mixer:
        rng = draw(side)
        dc, image = rng.uniform(0.3, 1, 2) * np.exp(2j * np.pi * rng.random(2))
        return Mixer(dc * (air.dc_offset or 0), image * (air.iq_imbalance or 0))

    crystal, path = draw("crystal"), draw("path")
    radians_per_capture = 2 * np.pi / crystal.uniform(1000, 3000)
    swing_ppm = (air.drift_ppm_per_capture or 0) / radians_per_capture
    loss_db = (air.path_loss_db or 0) + (air.path_loss_spread_db or 0) * path.random()
    count = air.multipath_taps or 1
    taps: Symbols = path.standard_normal(2 * count).view(np.complex128)
    taps *= np.exp(-np.arange(count) / count)
    taps *= 10 ** (-loss_db / 20) / np.linalg.norm(taps)
    return Impairments(
        mean_ppm=max((air.crystal_ppm or 0) - swing_ppm, 0) * crystal.uniform(-1, 1),
        swing_ppm=swing_ppm,
        swing_radians_per_capture=radians_per_capture,
        swing_phase=crystal.uniform(0, 2 * np.pi),
        delay_samples=int(draw("delay").integers((air.timing_error_samples or 0) + 1)),
        taps=taps,
        transmitter=mixer("transmitter"),
        receiver=mixer("receiver"),
    )


def quantise(samples: Samples, bits: int | None) -> Samples:
    """A converter that rounds and clips. 0 bits: a perfect one."""
    if not bits:
        return samples
    steps = np.float32(2 ** (bits - 1))
    parts = np.ascontiguousarray(samples).view(np.float32)
    converted: Samples = (np.clip(np.rint(parts * steps), -steps, steps - 1) / steps).view(
        np.complex64
    )
    return converted
