"""The SoapySDR driver, through the real RTL-SDR and HackRF modules, over stand-in libraries."""

import contextlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from airmeans.cli import main
from airmeans.lab.radiotest import PROMISES, Bench
from common.errors import RadioError
from common.protocol.messages import SERVER_RADIO
from common.settings.experiment_file import load_settings
from edge_server.link.linktest import run_linktest
from hardware.air.port import Antenna
from hardware.backends import open_radio
from hardware.radio import RadioChoice
from hardware.safety import TransmitLimits, Transmitter
from tests.support.memory_lab import MemoryLab
from tests.support.radios import CARRIER_HZ, RATE_HZ, WatchedAir, strongest_tone, tone, wait_until
from tests.support.soapy_radios import BUFFER, HackRf, RtlSdr
from tests.support.sums import one_sum

soapy = pytest.mark.soapy
receivers = pytest.mark.parametrize("kind", [RtlSdr, HackRf])


@pytest.fixture
def air():
    return WatchedAir()


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def connect(stack):
    def connect(unit, **options):
        address = stack.enter_context(unit).address
        radio = open_radio(RadioChoice(unit.name, "soapy", address, **options))
        stack.callback(radio.close)
        radio.tune(CARRIER_HZ, RATE_HZ)
        return radio

    return connect


@pytest.fixture
def unit(air):
    return HackRf(air, "unit")


@pytest.fixture
def radio(connect, unit):
    return connect(unit)


def neighbour_plays(air, samples):
    air.play(Antenna("neighbour", CARRIER_HZ, RATE_HZ, 0.0), samples)


def noise(count, seed=0):
    return (0.2 * np.random.default_rng(seed).uniform(-1, 1, 2 * count)).astype("f4").view("c8")


def assert_sent(sent, samples):
    """To half a step of 8 bits."""
    assert np.abs((sent * 128 / 127 - samples).view(np.float32)).max() <= 0.501 / 127


@pytest.mark.parametrize(
    "address", [None, "", "driver=hackrf", "serial=1", "driver=,serial=1", "driver=remote,serial=1"]
)
def test_an_address_that_would_start_a_search_is_refused(address, monkeypatch):
    monkeypatch.setattr("hardware.soapy.driver.load_soapy", lambda: 1 / 0)
    with pytest.raises(RadioError, match=r"\nSet radio.address or --address to driver="):
        open_radio(RadioChoice("a", "soapy", address))


def test_a_missing_library_comes_with_its_cure(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "SoapySDR", None)
    assert main(["doctor", "--backend=soapy", "--address=driver=rtlsdr,serial=1"]) == 1
    assert "python3-soapysdr" in capsys.readouterr().out


@soapy
@pytest.mark.parametrize(
    ("address", "words"),
    [
        ("driver=nothing,serial=1", "no module for the driver 'nothing'.*\n.*apt install"),
        ("driver=hackrf,serial=f00", "hackrf open failed.*\nCheck its cable and its address"),
    ],
)
def test_a_radio_that_cannot_be_had_is_named(stack, unit, address, words):
    stack.enter_context(unit)
    with pytest.raises(RadioError, match=words):
        open_radio(RadioChoice("a", "soapy", address))


@soapy
def test_the_real_modules_run_and_the_real_usb_libraries_do_not(radio):
    loaded = {line.split()[-1] for line in Path("/proc/self/maps").read_text().splitlines()}
    assert any(path.endswith("/libHackRFSupport.so") for path in loaded)
    assert not [
        x for x in loaded if x.startswith("/usr") and ("libhackrf" in x or "rtlsdr.so" in x)
    ]


@soapy
def test_an_rtl_sdr_only_listens_on_one_antenna_within_its_ranges(connect, air):
    radio = connect(RtlSdr(air, "a"))
    with pytest.raises(RadioError, match="cannot transmit"):
        radio.require_role(transmits=True)
    with pytest.raises(RadioError, match=r"carrier.*\nChoose one from 2.3999e\+07 to 1.764e\+09"):
        radio.tune(2.45e9, RATE_HZ)
    with pytest.raises(RadioError, match="does not support this sample rate"):
        radio.tune(CARRIER_HZ, 600e3)
    with pytest.raises(RadioError, match="on 1 antenna, not on 2"):
        connect(unit := RtlSdr(air, "b"), antennas=2, transmits=False)
    assert not unit.is_open


@soapy
@receivers
def test_every_receive_gain_is_exact_whatever_the_steps(connect, air, kind):
    unit, offset_db = kind(air, "unit"), 21 * (kind is RtlSdr)
    radio = connect(unit, transmits=False)
    for gain_db in range(0, 50, 3):
        neighbour_plays(air, tone(50, 5 * 10 ** (-(gain_db + offset_db) / 20)))
        samples = radio.capture(2048, gain_db).samples
        assert np.abs(samples).mean() == pytest.approx(0.5, rel=0.03), gain_db


@soapy
@receivers
def test_a_long_capture_is_fresh_and_unbroken_and_clips_at_full_scale(connect, air, kind):
    radio = connect(kind(air, "unit"), transmits=False)
    gain_db = 28 - 21 * (kind is RtlSdr)
    for index in (50, 60):
        neighbour_plays(air, tone(index, 0.2))
        capture = radio.capture(2 * BUFFER + 1, gain_db)
        assert (len(capture.samples), capture.faults) == (2 * BUFFER + 1, ())
        turns = np.angle(capture.samples[1:] / capture.samples[:-1]) / (2 * np.pi)
        np.testing.assert_allclose(1024 * turns, index, atol=8)
    parts = radio.capture(1024, 48).samples.view(np.float32)
    assert (parts.min(), parts.max()) == (-1, 1)


@soapy
@receivers
def test_a_broken_capture_is_reported_and_does_not_spoil_the_next(connect, air, kind):
    radio = connect(unit := kind(air, "unit"), transmits=False)
    neighbour_plays(air, tone(50, 0.1))
    unit.floods = True
    assert radio.capture(4096, 10).faults == ("overflow",)
    unit.floods = False
    neighbour_plays(air, tone(60, 0.1))
    capture = radio.capture(4096, 10)
    assert (strongest_tone(capture.samples), capture.faults) == (60, ())


@soapy
@pytest.mark.parametrize("length", [1000, 200_001])
def test_a_loop_is_on_the_air_on_return_rounded_and_without_a_seam(radio, unit, length):
    radio.loop(noise(length), 30, 0)
    unit.is_hurried = True
    place, sent = unit.upcoming(2 * length + BUFFER)
    assert_sent(
        sent, noise(length).take(np.arange(len(sent)) + (place - 4 * BUFFER) % length, mode="wrap")
    )
    assert_sent(unit.loop, np.roll(noise(length), 4 * BUFFER))
    assert radio.take_faults() == []


@soapy
def test_an_overwrite_keeps_the_phase_through_a_pause(radio, unit, air):
    radio.loop(noise(30_000), 30, 0)
    for seed in (1, 2):
        radio.pause_loop()
        assert (air.on_air["unit"][1].any(), unit.tx_gain_db) == (False, 0)
        radio.overwrite_loop(noise(30_000, seed), 30, 500)
        assert_sent(air.on_air["unit"][1], np.roll(noise(30_000, seed), 4 * BUFFER))
    assert (unit.streams, unit.carrier_hz) == (1, CARRIER_HZ + 500)


@soapy
@pytest.mark.parametrize("gain_db", [0, 23.5, 30.25, 47])
def test_the_power_follows_the_gain_and_the_amplifier_stays_off(radio, air, gain_db):
    radio.loop(tone(50, 0.9), gain_db, 0)
    antenna, samples = air.on_air["unit"]
    level_db = antenna.gain_db + 20 * np.log10(np.abs(samples).mean() / 0.9)
    assert level_db == pytest.approx(gain_db - 47, abs=0.1)


@soapy
def test_full_scale_does_not_wrap_round(radio, air):
    radio.loop(np.tile(np.array([1, 3j, -1, -3j], np.complex64), 64), 10, 0)
    assert_sent(air.on_air["unit"][1][:4], np.array([1, 1j, -1, -1j], np.complex64))


@soapy
def test_eight_bits_leave_little_room_below_the_lowest_gain(radio):
    transmitter = Transmitter(lambda: radio, TransmitLimits(None, None, RATE_HZ))
    assert transmitter.tune(CARRIER_HZ, RATE_HZ).tx_gain_range_db == (-6, 37)


@soapy
def test_an_underflow_is_reported_once_even_after_a_mute(radio, unit):
    radio.loop(tone(50), 30, 0)
    unit.is_stalled = True
    wait_until(lambda: not unit.is_stalled)
    radio.mute()
    assert (radio.take_faults(), radio.take_faults()) == (["underflow"], [])


@soapy
@pytest.mark.parametrize("way_out", ["mute", "close"])
def test_muting_ends_the_stream_and_turns_the_gain_down(radio, unit, air, way_out):
    radio.loop(tone(50), 30, 0)
    getattr(radio, way_out)()
    assert (air.on_air, unit.is_sending, unit.tx_gain_db) == ({}, False, 0)


@soapy
def test_nothing_of_an_old_loop_is_replayed(radio, unit):
    radio.loop(tone(50), 30, 0)
    radio.loop(np.zeros(1024, np.complex64), 30, 0)
    assert not any(buffer.any() for buffer in unit._sent.values())


@soapy
def test_a_pulled_cable_is_an_error_and_does_not_crash_the_module(radio, unit, monkeypatch):
    radio.loop(tone(50), 30, 0)
    monkeypatch.setattr(radio._radio._feeder, "_deadline_s", 0.1)
    unit.is_unplugged = True
    with pytest.raises(RadioError, match=r"takes no samples.*\nCheck its cable"):
        radio.overwrite_loop(tone(60), 30, 100)
    assert not unit.is_sending


@soapy
def test_closing_frees_no_device_that_a_call_still_uses(connect, air):
    radio = connect(unit := RtlSdr(air, "unit"), transmits=False)
    deliver, was_open = unit.deliver, []

    def close_meanwhile():
        radio.close()
        was_open.append(unit.is_open)
        deliver()

    unit.deliver = close_meanwhile
    radio.capture(1024, 10)
    assert was_open == [True]
    wait_until(lambda: not unit.is_open)


@soapy
def test_a_process_that_ends_in_mid_loop_mutes_and_does_not_crash():
    script = (
        "import atexit\n"
        "from hardware.backends import RadioChoice, open_radio\n"
        "from tests.support.radios import WatchedAir, tone\n"
        "from tests.support.soapy_radios import HackRf\n"
        "unit = HackRf(WatchedAir(), 'unit').__enter__()\n"
        "atexit.register(lambda: print(unit.is_sending, unit.is_open))\n"
        "radio = open_radio(RadioChoice('a', 'soapy', unit.address))\n"
        "radio.tune(915e6, 2e6)\n"
        "radio.loop(tone(50), 30, 0)\n"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, "False False\n", "")


@soapy
def test_two_hackrfs_and_an_rtl_sdr_pass_doctor_and_keep_every_promise(stack, tmp_path, capsys):
    air = WatchedAir(preset="lab", interferer_probability=0, path_loss_spread_db=10)
    hub = stack.enter_context(RtlSdr(air, "hub"))
    nodes = {name: {"address": stack.enter_context(HackRf(air, name)).address} for name in "ab"}
    radio = {"backend": "soapy", "address": hub.address, "carrier_hz": CARRIER_HZ}
    (tmp_path / "lab.yaml").write_text(str({"radio": radio, "nodes": nodes}))
    assert main(["doctor", str(tmp_path / "lab.yaml")]) == 0, capsys.readouterr().out
    bench = Bench(load_settings(tmp_path / "lab.yaml"), stack)
    for promise in PROMISES:
        bench.check(promise)


@soapy
def test_they_pass_the_link_test_and_carry_long_frames_in_a_room(connect):
    lab = MemoryLab("bench", {"air.preset": "room", "data.devices": 2})
    for name, node in lab.nodes.items():
        node.radio = connect(HackRf(lab.air, name))
    lab.server_radio = connect(RtlSdr(lab.air, SERVER_RADIO), transmits=False)
    with lab.link() as link:
        assert run_linktest(link, 4, 6000, "two-tone").result["passed"]
        summed, total, truth = one_sum(link, 9, 12_000)
    assert all(take.is_frame for take in summed.pages)
    assert total @ truth / (truth @ truth) == pytest.approx(1, abs=0.1)
