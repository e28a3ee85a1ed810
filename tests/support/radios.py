"""A watched air, test signals, and ways to measure them."""

import time
from unittest import mock

import numpy as np

from common.settings.experiment import Air
from hardware.air.port import Antenna
from hardware.air.presets import with_air_defaults
from hardware.air.simulated_air import SimulatedAir
from hardware.backends import open_radio
from hardware.radio import RadioChoice

CARRIER_HZ = 915e6
RATE_HZ = 2e6
LOOP = 1024


class WatchedAir(SimulatedAir):
    """An ideal air that remembers what each radio gave it."""

    def __init__(self, **settings):
        super().__init__(with_air_defaults(Air(**settings), "awgn"), seed=0)
        self.on_air = {}
        self.history = []
        self.last_play_s = None
        self.heard = []

    def play(self, antenna, samples):
        super().play(antenna, samples)
        self.on_air[antenna.name] = antenna, samples
        self.history.append((antenna, samples))
        self.last_play_s = time.monotonic()

    def stop(self, name):
        super().stop(name)
        self.on_air.pop(name, None)

    def listen(self, antenna, count):
        self.heard.append((antenna, count))
        return super().listen(antenna, count)

    def spy(self, count=4 * LOOP):
        """What a perfect receiver hears, with the path's loss made up."""
        return super().listen(Antenna("spy", CARRIER_HZ, RATE_HZ, 20.0), count)


def open_pluto(address, **options):
    return open_radio(RadioChoice("unit", "pluto", address, **options))


def open_usrp(unit, source="internal", **options):
    with mock.patch("hardware.backends.load_uhd", return_value=unit.uhd):
        return open_radio(RadioChoice("unit", "usrp", "name=test", source, source, **options))


def tone(index, amplitude=0.25, length=LOOP):
    return (amplitude * np.exp(2j * np.pi * index * np.arange(length) / length)).astype("complex64")


def spectrum_db(samples):
    """Each bin's frequency in Hz at `RATE_HZ`, and its level: a full-scale tone is 0 dB."""
    window = np.blackman(len(samples))
    levels = np.abs(np.fft.fft(samples * window)) / window.sum()
    return np.fft.fftfreq(len(samples), 1 / RATE_HZ), 20 * np.log10(levels + 1e-12)


def strongest_tone(samples):
    """Its index in a loop of `LOOP` samples."""
    frequencies_hz, levels_db = spectrum_db(samples)
    return round(frequencies_hz[levels_db.argmax()] / RATE_HZ * LOOP)


def wait_until(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.002)
