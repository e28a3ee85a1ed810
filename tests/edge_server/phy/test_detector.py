"""The two framings against the per-tone model."""

import numpy as np
import pytest

from common.phy.ofdm import modulate
from common.phy.tone_grid import ToneGrid
from common.settings.experiment import Air, RadioSettings
from edge_server.phy.detector import periods_of, spectrum_of
from hardware.air.neighbours import NOISE_DBFS_PER_HZ
from hardware.air.port import Antenna
from hardware.air.presets import with_air_defaults
from hardware.air.simulated_air import SimulatedAir

GRID = ToneGrid(RadioSettings())
UNIT = GRID.tone_amplitude**2


def detect(grid, samples, gain_db, burst):
    return spectrum_of(periods_of(grid, samples, burst=burst), 10 ** (gain_db / 10))


def random_symbols(rng):
    spectrum = np.zeros(GRID.size, complex)
    lit = rng.choice(GRID.usable, 200, replace=False)
    spectrum[lit] = np.exp(2j * np.pi * rng.random(200))
    return spectrum


def test_timing_errors_inside_the_prefix_equal_the_per_tone_model():
    rng, samples, expected = np.random.default_rng(0), 0, 0
    for delay in (0, 7, 31, 60):
        taps = np.r_[np.zeros(delay), rng.standard_normal(8).view(complex)]
        spectrum = random_symbols(rng)
        samples += np.convolve(modulate(GRID, spectrum, burst=True), taps)[: GRID.burst_samples]
        expected += np.fft.fft(taps, GRID.size) * spectrum
    energy = detect(GRID, samples.astype("c8"), 0, burst=True).energy / UNIT
    np.testing.assert_allclose(energy, np.abs(expected) ** 2, atol=1e-3)


def test_a_timing_error_beyond_the_prefix_leaks():
    spectrum = random_symbols(np.random.default_rng(0))
    late = np.r_[np.zeros(600, "c8"), modulate(GRID, spectrum, burst=True)][: GRID.burst_samples]
    energy = detect(GRID, late, 0, burst=True).energy / UNIT
    assert energy[spectrum == 0].mean() > 1e-3


@pytest.mark.parametrize("offset", [0.0, 0.1, -0.24])
@pytest.mark.parametrize("burst", [False, True])
def test_offsets_are_measured_and_a_loop_may_start_anywhere(offset, burst):
    spectrum = np.zeros(GRID.size, complex)
    comb = GRID.probe_bins("comb", "a")
    spectrum[comb] = 1
    samples = modulate(GRID, spectrum, burst=burst)
    samples = samples if burst else np.tile(np.roll(samples, 333), 16)
    samples = samples * np.exp(2j * np.pi * offset * np.arange(len(samples)) / GRID.size)
    heard = detect(GRID, (10 * samples).astype("c8"), 20, burst=burst)
    np.testing.assert_allclose([heard.offset(comb[[n]]) for n in range(16)], offset, atol=0.01)
    if not burst:
        np.testing.assert_allclose(heard.energy / UNIT, np.abs(spectrum), atol=1e-3)


def test_both_framings_see_the_airs_noise_per_tone():
    air = SimulatedAir(with_air_defaults(Air(), "awgn"), 0)
    per_tone = 10 ** (NOISE_DBFS_PER_HZ / 10) * GRID.spacing_hz
    antenna = Antenna("rx", 915e6, 2e6, 30)
    cyclic = detect(GRID, air.listen(antenna, 16 * GRID.size), 30, burst=False)
    burst = detect(GRID, air.listen(antenna, GRID.burst_samples), 30, burst=True)
    measured = [cyclic.energy.mean(), cyclic.noise_floor(cyclic.energy), burst.energy.mean() / 0.75]
    np.testing.assert_allclose(np.array(measured) / per_tone, 1, atol=0.08)


def test_the_payload_moves_each_round_and_keeps_off_dc_and_the_edges():
    reserved = np.arange(GRID.size) % 8 == 0
    first, second = (GRID.payload_bins(reserved, 600, key) for key in (1, 2))
    assert len(set(first)) == 600
    assert not reserved[first].any()
    assert (first == second).mean() < 0.02
    assert np.abs(GRID.signed[first]).min() > 4
    assert np.abs(GRID.signed[first]).max() <= 0.4 * GRID.size
