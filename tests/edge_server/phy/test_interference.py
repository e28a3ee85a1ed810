"""Strangers in time and in frequency: what they hit is cut or erased, and the rest is right."""

import numpy as np
import pytest

from common.phy.ofdm import modulate
from common.phy.tone_grid import ToneGrid
from common.settings.experiment import RadioSettings
from edge_server.phy.detector import periods_of, spectra
from edge_server.phy.interference import Expected, best_detection
from hardware.air.processes import white_noise

GRID = ToneGrid(RadioSettings())
UNIT = GRID.tone_amplitude**2 / 16
EMPTY, PAYLOAD = GRID.usable[::8], np.delete(GRID.usable, np.s_[::8])
EXPECTED = Expected(PAYLOAD, EMPTY, EMPTY, UNIT / 100, UNIT, 1)
PAGE = len(PAYLOAD) * UNIT


def read(stranger, burst=False, seed=0):
    """The detection, and the error on each tone that is not erased."""
    rng = np.random.default_rng(seed)
    energy, spectrum = 2 * rng.integers(2, size=len(PAYLOAD)), np.zeros(GRID.size, complex)
    spectrum[PAYLOAD] = np.sqrt(energy / 16) * np.exp(2j * np.pi * rng.random(len(PAYLOAD)))
    samples = modulate(GRID, spectrum, burst=burst)
    samples = samples if burst else np.tile(samples, 16)
    n = np.arange(len(samples))
    samples = samples * np.exp(2j * np.pi * 0.02 * n / GRID.size)
    samples += white_noise(rng, len(n), UNIT / 100 * GRID.size) + stranger(rng, n)
    samples = np.clip(samples.astype("c8").view("f4"), -1, 1).view("c8")
    found = best_detection(GRID, spectra(periods_of(GRID, samples, burst=burst), 1), EXPECTED)
    if found is None:
        return None, None
    heard = found.reception
    return found, (heard.energy - energy)[~heard.erased]


def packets(over_db, on):
    return lambda rng, n: white_noise(rng, len(n), PAGE * 10 ** (over_db / 10)) * on(n)


def chirp(over_db, period):
    def stranger(rng, n):
        cycles = np.cumsum(0.2 + (n / period % 1) / 16)
        return np.sqrt(PAGE * 10 ** (over_db / 10)) * np.exp(2j * np.pi * cycles)

    return stranger


@pytest.mark.parametrize("over_db", [-3, 10, 45])
@pytest.mark.parametrize(
    ("on", "kept"),
    [
        (lambda n: (n > 5000) & (n < 11_000), 0.25),
        (lambda n: n % 900 < 130, 0.7),
        (lambda n: n % 1024 < 100, 0.75),  # the same place in every period
    ],
)
def test_packets_are_cut_out_even_if_they_clip(over_db, on, kept):
    found, error = read(packets(over_db, on))
    assert found.spectrum.kept >= kept
    assert len(error) > 0.9 * len(PAYLOAD)
    assert abs(error.mean()) < 0.06
    assert error.std() < (0.75 if on(np.array([0, 1024 * 9])).all() else 0.25)


def test_a_short_packet_in_a_burst_is_filled_in_from_the_other_period():
    found, error = read(packets(20, lambda n: (n > 700) & (n < 1000)), burst=True)
    assert found.quality > 0.9
    assert error.std() < 0.25


@pytest.mark.parametrize("burst", [False, True])
@pytest.mark.parametrize("period", [2048, 3000, 65536])
@pytest.mark.parametrize("over_db", [0, 15])
def test_the_tones_under_a_chirp_are_erased_and_few_others(over_db, period, burst):
    found, error = read(chirp(over_db, period), burst)
    assert found.hit.any()
    assert len(error) > 0.75 * len(PAYLOAD)
    assert np.abs(error).max() < 2
    assert abs(error.mean()) < 0.06


@pytest.mark.parametrize("burst", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_a_clean_capture_loses_nothing(burst, seed):
    found, error = read(lambda rng, n: 0, burst, seed)
    assert (len(error), found.spectrum.kept, found.lines.any()) == (len(PAYLOAD), 1, False)
    assert found.quality > 0.98


def test_a_jammer_leaves_nothing():
    assert read(packets(10, lambda n: 1))[0].quality < 0.02
    assert read(packets(45, lambda n: 1))[0] is None
