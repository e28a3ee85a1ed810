"""A user's recording, looped into the simulated air."""

import math
from fractions import Fraction

import numpy as np

from common.arrays import Samples
from common.errors import InputError, plain
from common.phy.tone_grid import ToneGrid
from hardware.air.port import Antenna
from hardware.air.processes import phasor
from hardware.air.recording_file import read_recording

_FILTER_TAPS = 400  # at the band's rate. Its edge is then about 1% of the band wide


class RecordedSignal:
    def __init__(self, path: str, grid: ToneGrid, power: float) -> None:
        """`power` is that of the loudest millisecond in the band."""
        from scipy import ndimage

        self._centre_hz, self._rate_hz = grid.carrier_hz, grid.radio.sample_rate_hz
        recording = read_recording(path, self._rate_hz)
        rate_hz, parts = recording.rate_hz, []
        # A recording that covers the carrier stays where it was; any other is centred on it.
        centres_hz = [hz for hz, _ in recording.stretches if hz is not None]
        stays = any(abs(hz - grid.carrier_hz) < rate_hz / 2 for hz in centres_hz)
        origin_hz = grid.carrier_hz if stays or not centres_hz else centres_hz[0]
        for centre_hz, own in recording.stretches:
            own -= own.mean()  # the recorder's own DC offset was never on the air
            offset_hz = 0 if centre_hz is None else centre_hz - origin_hz
            parts.append(_in_band(own, rate_hz, offset_hz, self._rate_hz))
        samples = np.concatenate(parts)
        millisecond = min(round(1e-3 * self._rate_hz), len(samples))
        loudest = ndimage.uniform_filter1d(np.abs(samples) ** 2, millisecond, mode="wrap").max()
        if not loudest > 0:
            raise InputError(f"air.interference: {plain(path)} is silent.", "Name another.")
        self._samples: Samples = (samples * math.sqrt(power / loudest)).astype(np.complex64)

    def add(self, total: Samples, listener: Antenna, time_s: float) -> None:
        first, rate_hz = round(time_s * self._rate_hz) % len(self._samples), self._rate_hz
        looped = self._samples.take(np.arange(first, first + len(total)), mode="wrap")
        total += _in_band(looped, rate_hz, self._centre_hz - listener.carrier_hz, rate_hz)


def _in_band(samples: Samples, rate_hz: float, offset_hz: float, band_hz: float) -> Samples:
    """Samples centred `offset_hz` above a band, as a receiver of that band and rate hears them."""
    from scipy import signal

    low_hz = max(offset_hz - rate_hz / 2, -band_hz / 2)
    high_hz = min(offset_hz + rate_hz / 2, band_hz / 2)
    if high_hz <= low_hz:
        return np.zeros(math.ceil(len(samples) * band_hz / rate_hz), np.complex64)
    middle_hz = (low_hz + high_hz) / 2
    samples = samples * phasor(0, (offset_hz - middle_hz) / rate_hz, len(samples))
    if high_hz - low_hz < 0.999 * rate_hz:  # or what lies outside would wrap round into the band
        count = round(_FILTER_TAPS * min(max(rate_hz / band_hz, 1), 1000)) | 1
        taps = signal.firwin(count, (high_hz - low_hz) / 2, window=("kaiser", 8), fs=rate_hz)
        samples = signal.oaconvolve(samples, taps.astype(np.float32), "same")
    ratio = Fraction(band_hz / rate_hz).limit_denominator(1000) or Fraction(1, 1000)
    samples = signal.resample_poly(samples, ratio.numerator, ratio.denominator)
    return np.asarray(samples * phasor(0, middle_hz / band_hz, len(samples)), np.complex64)
