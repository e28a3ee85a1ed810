import numpy as np
import pytest

from common.settings.experiment import Air
from hardware.air.port import Antenna
from hardware.air.presets import with_air_defaults
from hardware.air.simulated_air import SimulatedAir

TONE = 300


def air_with(seed=0, **faults):
    return SimulatedAir(with_air_defaults(Air(**faults), "awgn"), seed)


def tone(amplitude=0.5):
    return (amplitude * np.exp(2j * np.pi * TONE * np.arange(1024) / 1024)).astype("c8")


def heard(air, count=2**16, gain_db=20):
    air.charge(max(0.1 - count / 2e6, 0))  # ten captures a second
    return air.listen(Antenna("rx", 915e6, 2e6, gain_db), count)


def play(air, name="a", samples=None):
    air.play(Antenna(name, 915e6, 2e6, 0), tone() if samples is None else samples)


def power_at(samples, bin):
    return abs(np.fft.fft(samples[:1024], norm="forward")[bin]) ** 2


def test_the_listener_gets_the_sum_of_those_who_play():
    air = air_with()
    play(air, "a")
    play(air, "b", tone(0.25).conj())
    both = heard(air)
    assert (power_at(both, TONE), power_at(both, -TONE)) == pytest.approx((0.25, 0.0625), rel=1e-3)
    air.stop("a")
    assert power_at(heard(air), TONE) < 1e-9


def test_one_crystal_drives_the_carrier_and_the_sample_clock():
    air = air_with(crystal_ppm=25)
    play(air)
    samples = heard(air).astype(complex)
    measured_hz = (
        np.polyfit(np.arange(len(samples)), np.unwrap(np.angle(samples)), 1)[0] * 2e6 / (2 * np.pi)
    )
    ratio = air.impairments("a").clock(1) / air.impairments("rx").clock(1)
    tone_hz = TONE * 2e6 / 1024
    assert abs(ratio - 1) * tone_hz > 1
    assert measured_hz == pytest.approx((915e6 + tone_hz) * ratio - 915e6, abs=0.05)


def test_the_lab_preset_spreads_crystals_and_paths_and_drifts():
    air = air_with(preset="lab")
    radios, paths = zip(
        *((air.impairments(f"r{n}"), air.path(f"r{n}")) for n in range(200)), strict=True
    )
    ppm = 1e6 * (np.array([[radio.clock(n) for n in (0, 300)] for radio in radios]) - 1)
    loss_db = [-10 * np.log10(np.sum(np.abs(path.taps) ** 2)) for path in paths]
    assert 22 < np.abs(ppm).max() <= 25
    assert np.median(np.abs(ppm[:, 1] - ppm[:, 0])) > 0.5
    assert 28 < np.ptp(loss_db) <= 30


def test_mixers_add_dc_and_an_image():
    air = air_with(dc_offset=0.01, iq_imbalance=0.02)
    play(air)
    samples = heard(air)
    assert 1e-7 < power_at(samples, 0) < 1e-3
    assert 1e-6 < power_at(samples, -TONE) / power_at(samples, TONE) < 2e-3


def test_converters_round_and_clip():
    air = air_with(converter_bits=12)
    play(air)
    steps = heard(air, gain_db=40).view("f4") * 2048
    assert (steps == steps.round()).all()
    assert (steps.min(), steps.max()) == (-2048, 2047)


def test_a_burst_is_heard_only_at_its_time():
    air = air_with(timing_error_samples=0)
    air.play(Antenna("a", 915e6, 2e6, 0, start_s=5.0), tone())
    early = air.listen(Antenna("rx", 915e6, 2e6, 20, start_s=5.0 - 100 / 2e6), 2000)
    assert np.flatnonzero(np.abs(early) > 0.1)[[0, -1]].tolist() == [100, 1123]
    assert np.abs(air.listen(Antenna("rx", 915e6, 2e6, 20, start_s=6.0), 2000)).max() < 0.01


def test_a_loop_keeps_its_phase_as_its_crystal_counts_and_a_new_one_starts_anywhere():
    air, pulse = air_with(random_start=True, crystal_ppm=25), np.zeros(50_000, "c8")
    pulse[0] = 1

    def arrival(loop):
        air.play(Antenna("a", 915e6, 2e6, 0, loop=loop), pulse)
        air.charge(0.7)
        place = np.abs(heard(air, len(pulse))).argmax()
        return (air.time_s * 2e6 + place) * air.clock("a") % len(pulse)

    first, again, anew = map(arrival, (1, 1, 2))
    assert again == pytest.approx(first, abs=2)
    assert abs(air.clock("a") - 1) * 0.8 * 2e6 > 5
    assert abs(anew - first) > 100
