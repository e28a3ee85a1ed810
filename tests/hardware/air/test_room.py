"""Each effect of the room against its theory."""

import json

import numpy as np
import pytest
from scipy import special, stats

from airmeans.experiment.defaults import load_experiment, resolved
from common.errors import InputError
from common.settings.experiment import Air
from hardware.air.neighbours import LORA_PACKET_S, WIFI_PACKET_S, Packets, noise_power
from hardware.air.port import Antenna, usb_time_s
from hardware.air.presets import with_air_defaults
from hardware.air.simulated_air import SimulatedAir
from tests.hardware.air.test_air import TONE, air_with, heard, play, power_at, tone

THERMAL = noise_power(2e6, 20)  # at the gain that `heard` uses


def gains(air, name, times_s, length=1):
    return np.array([air.path(name).response(length, 2e6, t) for t in times_s]) * 10


def test_fading_is_rician_with_clarkes_correlation():
    air = air_with(rician_k_db=6, doppler_hz=4)
    h = np.array([gains(air, f"r{n}", [0, 0.03, 0.0957])[:, 0] for n in range(1500)])
    k = 10**0.6
    rice = stats.rice(np.sqrt(2 * k), scale=np.sqrt(0.5 / (k + 1)))
    assert stats.kstest(np.abs(h[:, 0]), rice.cdf).pvalue > 0.01
    expected = (k + special.j0(2 * np.pi * 4 * np.array([0.03, 0.0957]))) / (k + 1)
    np.testing.assert_allclose((h[:, 1:] * h[:, :1].conj()).mean(axis=0), expected, atol=0.04)


def test_the_delay_spread_sets_how_alike_two_tones_fade():
    air = air_with(rician_k_db=-100, delay_spread_s=200e-9)
    h = np.array([gains(air, f"r{n}", [0], 4)[0] for n in range(1500)])
    expected = 1 / (1 + 2j * np.pi * 0.5e6 * 200e-9)
    assert (h[:, 1] * h[:, 0].conj()).mean() == pytest.approx(expected, abs=0.07)


def test_fast_fading_spreads_a_tone_within_one_capture():
    air = air_with(rician_k_db=-100, doppler_hz=200)
    play(air)
    power = np.abs(np.fft.fft(heard(air, 2**18) * np.hanning(2**18))) ** 2
    hz = np.fft.fftfreq(2**18, 1 / 2e6) - TONE * 2e6 / 1024
    near = np.abs(hz) < 1000
    assert np.sqrt(np.average(hz[near] ** 2, weights=power[near])) == pytest.approx(
        200 / 2**0.5, rel=0.3
    )


def test_shadowing_is_log_normal_and_lasts_three_seconds():
    air = air_with(shadowing_db=3)
    db = 20 * np.log10(np.abs([gains(air, f"r{n}", [1, 4])[:, 0] for n in range(1500)]))
    assert stats.kstest(db[:, 1], stats.norm(0, 3).cdf).pvalue > 0.01
    assert np.corrcoef(db.T)[0, 1] == pytest.approx(np.exp(-1), abs=0.07)


def test_crystals_warm_up_and_wander():
    def moved_ppm(air, times_s):
        clocks = [[air.impairments(f"r{n}").clock(0, t) for t in times_s] for n in range(600)]
        return 1e6 * (np.array(clocks) - 1)

    walk = moved_ppm(air_with(random_walk_ppm=0.05), [4, 100])
    np.testing.assert_allclose(walk.std(axis=0), [0.1, 0.5], rtol=0.1)
    warm = np.abs(moved_ppm(air_with(warm_up_ppm=2), [0, 30]))
    assert 1 <= warm[:, 0].min() < 1.9 < warm[:, 0].max() <= 2
    np.testing.assert_allclose(warm[:, 1], warm[:, 0] / np.e, rtol=1e-4)


def test_both_ends_add_their_phase_noise():
    air = air_with(phase_noise_deg=3)
    play(air)
    phase = np.unwrap(np.angle(heard(air) * np.tile(tone().conj(), 64)))
    assert np.degrees(phase.std()) == pytest.approx(3 * 2**0.5, rel=0.1)


def test_the_amplifier_loses_one_decibel_at_its_point_and_each_gain_step_errs():
    air = air_with(compression_db=-6.02)
    play(air)
    assert 10 * np.log10(power_at(heard(air), TONE) / 0.25) == pytest.approx(-1, abs=0.01)
    radio = air_with(gain_error_db=0.5).impairments("a")
    errors = [radio.true_gain_db(gain) - gain for gain in np.arange(-89, 0, 0.25)]
    assert np.std(errors) == pytest.approx(0.5, rel=0.12)
    assert radio.true_gain_db(-20) == radio.true_gain_db(-20)


def lines_db(air):
    power = np.abs(np.fft.fft(heard(air, 2**16) * np.hanning(2**16))) ** 2 / 0.375 / 2**32
    peaks = np.flatnonzero((power > np.roll(power, 1)) & (power > np.roll(power, -1)))
    lines = sum(power[(peaks + n) % 2**16] for n in range(-2, 3)) / (THERMAL / 1024)
    return 10 * np.log10(np.sort(lines[lines > 5])[::-1])


def test_spurs_and_the_carrier_have_their_number_and_level():
    spurs = lines_db(air_with(spurs=6, spur_db=25))
    assert (len(spurs), spurs[0]) == (6, pytest.approx(25, abs=0.3))
    assert lines_db(air_with(stray_carrier_db=30))[0] == pytest.approx(30, abs=0.3)


@pytest.mark.parametrize("lengths_s", [WIFI_PACKET_S, LORA_PACKET_S])
def test_packets_have_their_duty_and_lengths(lengths_s):
    packets, rate_hz = Packets(np.random.default_rng(0), 0.15, lengths_s), 100 / lengths_s[0]
    count = int(20_000 * lengths_s[1] * rate_hz)
    lengths = np.array([part.stop - part.start for part, _, _ in packets.within(0, count, rate_hz)])
    assert lengths.sum() / count == pytest.approx(0.15, abs=0.01)
    uniform = stats.uniform(lengths_s[0], np.ptp(lengths_s))
    assert stats.kstest(lengths[1:-1] / rate_hz, uniform.cdf).pvalue > 0.01


@pytest.mark.parametrize(("kind", "width_hz"), [("wifi", 1.8e6), ("lora", 0.9 * 125e3)])
def test_packets_have_their_level_and_width(kind, width_hz):
    samples = heard(air_with(**{f"{kind}_duty": 1, f"{kind}_db": 30}), 2**16)
    assert np.mean(np.abs(samples) ** 2) / THERMAL == pytest.approx(1001, rel=0.03)
    below = np.cumsum(np.fft.fftshift(np.abs(np.fft.fft(samples)) ** 2))
    low, high = np.searchsorted(below / below[-1], [0.05, 0.95])
    assert (high - low) * 2e6 / 2**16 == pytest.approx(width_hz, rel=0.1)


def test_the_clock_takes_what_is_charged_each_capture_and_all_of_a_pause():
    now_s = [0.0]
    air = SimulatedAir(with_air_defaults(Air("room"), "awgn"), 0, now_s=lambda: now_s[0])
    for _ in range(100):
        air.charge(usb_time_s(3, 2**20 // 4))
        air.listen(Antenna("rx", 915e6, 2e6, 20), 2000)
        now_s[0] += 0.3  # a slow machine changes nothing
    assert air.clock_s() == pytest.approx(100 * (3 * 0.002 + 1 / 20 + 0.001))
    before_s, now_s[0] = air.clock_s(), now_s[0] + 60
    assert air.clock_s() - before_s == pytest.approx(60)


def test_a_pause_changes_nothing_in_a_still_air():
    def captures(pause_s):
        now_s = [0.0]
        air = SimulatedAir(with_air_defaults(Air("lab"), "awgn"), 0, now_s=lambda: now_s[0])
        for loop in range(3):
            air.play(Antenna("tx", 915e6, 2e6, -20, loop=loop), tone())
            yield air.listen(Antenna("rx", 915e6, 2e6, 40), 2000)
            now_s[0] += pause_s

    assert np.array_equal(list(captures(0)), list(captures(7)))


def test_busy_has_lora_below_a_gigahertz_and_wifi_above(tmp_path):
    low = resolved(load_experiment("bench", {"air.preset": "busy"}))
    assert (low.air.lora_duty, low.air.wifi_duty) == (0.15, None)
    high = resolved(load_experiment("bench", {"air.preset": "busy", "radio.carrier_hz": "2.44GHz"}))
    assert (high.air.lora_duty, high.air.wifi_duty) == (None, 0.15)


def save(folder, samples, datatype, rate_hz, centre_hz=None, mark=b""):
    parts = np.asarray(samples, "c8").view("f4")
    raw = {
        "cf32_le": parts,
        "ci16_le": (parts * 3e4).astype("<i2"),
        "cu8": (parts * 120 + 128).astype("u1"),
    }
    raw[datatype].tofile(folder / "near by.sigmf-data")
    about = {"core:datatype": datatype, "core:sample_rate": rate_hz, "core:version": "1.0.0"}
    capture = {"core:sample_start": 0} | ({"core:frequency": centre_hz} if centre_hz else {})
    meta = {"global": about, "captures": [capture], "annotations": []}
    (folder / "near by.sigmf-meta").write_bytes(mark + json.dumps(meta).encode())
    return str(folder / "near by")


@pytest.mark.parametrize(
    ("datatype", "rate_hz", "centre_hz", "suffix", "found_hz"),
    [
        ("cu8", 2.4e6, 868e6, ".sigmf-meta", 300e3),
        ("ci16_le", 20e6, 914.5e6, ".sigmf-data", -200e3),
        ("cf32_le", 1e6, None, "", 300e3),
    ],
)
def test_a_recording_is_looped_at_its_level_and_place(
    tmp_path, datatype, rate_hz, centre_hz, suffix, found_hz
):
    t = np.arange(int(0.01 * rate_hz)) / rate_hz
    burst = 0.4 * np.exp(2j * np.pi * 300e3 * t) * (t < 0.002)
    burst += 0.5 * np.exp(2j * np.pi * 5e6 * t) * (rate_hz > 1e7)  # out of the band
    path = save(tmp_path, burst, datatype, rate_hz, centre_hz, b"\xef\xbb\xbf")
    samples = heard(air_with(interference=path + suffix, interference_db=40), 200_000)
    power = np.abs(samples) ** 2 / THERMAL
    assert np.mean(power > 5e3) == pytest.approx(0.2, abs=0.005)
    assert np.median(power[power > 5e3]) == pytest.approx(1e4, rel=0.03)
    strongest = np.abs(np.fft.fft(samples)).argmax()
    assert np.fft.fftfreq(len(samples), 1 / 2e6)[strongest] == pytest.approx(found_hz, abs=500)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda meta, data: meta.unlink(), "sigmf-meta, which is missing"),
        (lambda meta, data: data.unlink(), "sigmf-data, which is missing"),
        (lambda meta, data: meta.write_text("[1"), "cannot be read as SigMF"),
        (lambda meta, data: meta.write_text("[]"), "cannot be read as SigMF"),
        (
            lambda meta, data: meta.write_text(meta.read_text().replace("sample_rate", "x")),
            "no plausible core:sample_rate",
        ),
        (
            lambda meta, data: meta.write_text(meta.read_text().replace("2000000.0", "Infinity")),
            "no plausible core:sample_rate",
        ),
        (lambda meta, data: data.write_bytes(bytes(800)), "is silent"),
        (lambda meta, data: data.write_bytes(b"\xff" * 800), "not finite"),
        (lambda meta, data: data.open("r+b").truncate(2**29), "Give a part of it"),
    ],
)
def test_a_bad_recording_is_refused_with_the_cause(tmp_path, spoil, words):
    path = save(tmp_path, tone(), "cf32_le", 2e6)
    spoil(tmp_path / "near by.sigmf-meta", tmp_path / "near by.sigmf-data")
    with pytest.raises(InputError, match=words):
        air_with(interference=path + ".sigmf-data")


def test_neighbours_stay_where_they_are_when_the_receiver_tunes_away():
    air = air_with(wifi_duty=1, lora_duty=1, stray_carrier_db=60)
    far = air.listen(Antenna("rx", 935e6, 2e6, 20), 2**14)
    assert np.mean(np.abs(far) ** 2) == pytest.approx(THERMAL, rel=0.05)
