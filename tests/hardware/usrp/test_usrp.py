"""The USRP driver, on UHD's real types, against each trap of the stand-in."""

import contextlib
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest

from common.errors import RadioError
from hardware.air.port import Antenna
from hardware.backends import open_radio
from hardware.radio import RadioChoice
from hardware.usrp.emulator import VirtualUsrp
from hardware.usrp.emulator.clock import host_time_s
from hardware.usrp.emulator.streamers import TxStreamer
from tests.support.radios import (
    CARRIER_HZ,
    RATE_HZ,
    WatchedAir,
    open_usrp,
    spectrum_db,
    strongest_tone,
    tone,
    wait_until,
)

pytestmark = pytest.mark.usrp

TOP_DB = 89.75
LEAD_S = 0.7  # room for a busy machine, and longer than any fixed timeout in the driver


@pytest.fixture
def air():
    return WatchedAir(timing_error_samples=0)


@pytest.fixture
def unit(air):
    return VirtualUsrp(air, "unit")


@pytest.fixture
def connect():
    with contextlib.ExitStack() as stack:

        def connect(unit, source="external", **options):
            radio = open_usrp(unit, source, **options)
            stack.callback(radio.close)
            radio.tune(CARRIER_HZ, RATE_HZ)
            return radio

        yield connect


@pytest.fixture
def radio(connect, unit):
    return connect(unit)


def noise(count):
    return (0.1 * np.random.default_rng(0).standard_normal(2 * count)).astype("f4").view("c8")


def neighbour_plays(air, samples):
    air.play(Antenna("neighbour", CARRIER_HZ, RATE_HZ, 0.0), samples)


def faults_once_out(radio, time_s):
    wait_until(lambda: radio.time_s() > time_s + 0.05)
    return radio.take_faults()


@pytest.mark.parametrize("address", [None, "", "type=b200", "serial=", "serial= ,type=x300", "3A"])
def test_an_address_that_would_start_a_search_is_refused(address, unit, monkeypatch):
    monkeypatch.setattr("hardware.backends.load_uhd", lambda: unit.uhd)
    with pytest.raises(RadioError, match="serial=NUMBER"):
        open_radio(RadioChoice("a", "usrp", address)).close()


def test_an_address_that_would_erase_the_radio_is_refused(unit, monkeypatch):
    monkeypatch.setattr("hardware.backends.load_uhd", lambda: unit.uhd)
    with pytest.raises(RadioError, match="EEPROM"):
        open_radio(RadioChoice("a", "usrp", "serial=3A,blank_eeprom=1")).close()


def test_the_address_reaches_uhd_and_its_refusal_reaches_the_user(unit, monkeypatch):
    def not_found(address):
        raise RuntimeError(f"LookupError: KeyError: No devices found for ----->\n  {address}")

    unit.uhd.usrp.MultiUSRP = not_found
    monkeypatch.setattr("hardware.backends.load_uhd", lambda: unit.uhd)
    with pytest.raises(RadioError, match="No devices found for -----> type=b200,serial=3A"):
        open_radio(RadioChoice("a", "usrp", "type=b200,serial=3A"))


def test_a_radio_that_another_search_has_claimed_is_tried_again(connect, unit):
    unit.faults.claimed_opens = 2
    connect(unit)
    assert not unit.faults.claimed_opens


def test_radios_are_opened_one_at_a_time(air, monkeypatch):
    searching, overlaps = threading.Barrier(2), []

    def search(address):
        with contextlib.suppress(threading.BrokenBarrierError):
            overlaps.append(searching.wait(0.5))
        return VirtualUsrp(air, address)

    uhd = VirtualUsrp(air, "unit").uhd
    uhd.usrp.MultiUSRP = search
    monkeypatch.setattr("hardware.backends.load_uhd", lambda: uhd)
    with ThreadPoolExecutor() as pool:
        for radio in pool.map(open_radio, [RadioChoice(x, "usrp", f"name={x}") for x in "ab"]):
            radio.close()
    assert not overlaps


def test_the_stand_in_has_no_method_that_uhd_lacks():
    import uhd

    methods = {name for name in vars(VirtualUsrp) if not name.startswith("_")}
    assert methods <= set(dir(uhd.usrp.MultiUSRP))


def test_a_missing_reference_is_noticed(connect, unit):
    unit.faults.reference_is_connected = False
    with pytest.raises(RadioError, match=r"did not lock.*\nCheck the 10 MHz"):
        connect(unit, deadline_s=0.4)


def test_a_slow_lock_is_waited_for(connect, unit):
    unit.faults.reference_is_connected = False
    threading.Timer(0.1, setattr, (unit.faults, "reference_is_connected", True)).start()
    connect(unit)
    assert unit.faults.reference_is_connected


def test_a_source_that_the_radio_lacks_is_refused(connect, unit):
    unit.get_clock_sources = lambda mboard: ["internal", "external"]
    with pytest.raises(RadioError, match=r"no gpsdo clock source.*\n.*internal, external"):
        connect(unit, "gpsdo")


def test_a_missing_pps_is_noticed(radio, unit):
    unit.clock.has_pps = False
    with pytest.raises(RadioError, match="no pulse per second"):
        radio.wait_for_pps()


def test_without_a_shared_pps_it_cannot_start_on_time(connect, unit):
    radio = connect(unit, "internal")
    assert radio.tune(CARRIER_HZ, RATE_HZ).timing == "none"
    with pytest.raises(RadioError, match="keeps its own time"):
        radio.send_at(tone(50), 0, 0, radio.time_s() + 1)


def test_a_pulse_that_sets_the_last_pulses_time_again_is_still_seen(radio):
    last_s = radio.wait_for_pps()
    radio.set_time_at_next_pps(last_s)
    assert radio.wait_for_pps() == pytest.approx(last_s, abs=1e-6)


def test_stand_ins_in_two_processes_agree_once_their_time_is_set(radio):
    script = (
        "from hardware.backends import RadioChoice, open_radio\n"
        "from hardware.usrp.emulator.clock import host_time_s\n"
        "from tests.support.radios import WatchedAir\n"
        "choice = RadioChoice('b', 'virtual-usrp', None, 'external', 'external')\n"
        "radio = open_radio(choice, WatchedAir())\n"
        "print(host_time_s() - radio.time_s(), flush=True)\n"
        "radio.set_time_at_next_pps(float(input()))\n"
        "print(radio.wait_for_pps(), host_time_s() - radio.time_s())"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], text=True, **pipes) as other:
        zero_s = host_time_s() - radio.time_s()
        assert float(other.stdout.readline()) > zero_s + 0.05
        next_s = radio.wait_for_pps() + 1
        latched_s, other_zero_s = map(float, other.communicate(f"{next_s!r}\n")[0].split())
    assert latched_s == pytest.approx(next_s, abs=1e-6)
    assert other_zero_s == pytest.approx(zero_s, abs=0.2)


def test_a_coerced_rate_is_read_back(radio):
    assert radio.tune(CARRIER_HZ, 3e6).sample_rate_hz == pytest.approx(32e6 / 11)


def test_a_carrier_out_of_reach_is_refused_and_nothing_is_sent(radio, air):
    with pytest.raises(RadioError, match="tuned to 70000000 Hz when asked for 30000000"):
        radio.tune(30e6, RATE_HZ)
    with pytest.raises(RadioError, match="must be tuned"):
        radio.loop(tone(50), 0, 0)
    assert not air.history


def test_the_lo_stays_out_of_the_band_and_does_not_move(radio, air, unit):
    places_hz = []
    for offset_hz in (0, 5000):
        radio.loop(tone(50), TOP_DB, offset_hz)
        assert abs(air.on_air["unit"][1].mean()) < 1e-4
        places_hz.append(unit.front_end.tx.carrier_hz + unit.front_end.tx.lo_offset_hz)
    assert places_hz[0] == pytest.approx(places_hz[1], abs=0.1)


def test_the_top_gain_is_the_airs_0_db_and_none_is_rounded_up(radio, air):
    for gain_db, expected_db in ((TOP_DB, 0), (TOP_DB - 10.05, -10.25)):
        radio.loop(tone(50), gain_db, 0)
        assert air.on_air["unit"][0].gain_db == expected_db


@pytest.mark.parametrize("timed", [False, True])
def test_a_gain_that_the_board_rounds_up_is_taken_out_of_the_samples(radio, air, unit, timed):
    unit.faults.coarser_gain_step_db = 6
    if timed:
        radio.send_at(tone(50), 58, 0, radio.time_s() + LEAD_S)
    else:
        radio.loop(tone(50), 58, 0)
    wait_until(lambda: air.on_air)
    antenna, samples = air.on_air["unit"]
    assert antenna.gain_db == 60 - TOP_DB
    assert 20 * np.log10(np.abs(samples).max() / 0.25) == pytest.approx(-2, abs=0.01)


@pytest.mark.parametrize(("model", "bits", "top_db"), [("B200", 12, TOP_DB), ("N210", 14, 31.5)])
def test_the_converters_bits_follow_the_model(connect, air, model, bits, top_db):
    info = connect(VirtualUsrp(air, "unit", model)).tune(CARRIER_HZ, RATE_HZ)
    assert (info.converter_bits, info.tx_gain_range_db) == (bits, (0, top_db))


def test_the_second_transmitter_is_turned_down_too(connect, air):
    unit = VirtualUsrp(air, "unit", "B210")
    unit.set_tx_gain(TOP_DB, 1)
    connect(unit)
    assert [path.gain_db for path in unit.front_end.transmitters] == [0, 0]


def test_a_listener_opens_no_transmit_stream(connect, unit):
    radio = connect(unit, transmits=False)
    assert [type(stream).__name__ for stream in unit.streams] == ["RxStreamer"]
    with pytest.raises(RadioError, match="only to listen"):
        radio.loop(tone(50), 0, 0)


def test_two_antennas_give_an_unbroken_row_each_and_survive_a_gap(connect, air):
    unit = VirtualUsrp(air, "unit", "B210")
    radio = connect(unit, "internal", antennas=2, transmits=False)
    assert radio.tune(CARRIER_HZ, 3e6).sample_rate_hz == 16e6 / 6  # on half the master clock
    radio.tune(CARRIER_HZ, RATE_HZ)
    neighbour_plays(air, tone(50))
    unit.faults.overflows = 1
    assert radio.capture(20480, 20).faults == ("overflow",)
    samples = radio.capture(20480, 20).samples
    assert samples.shape == (2, 20480)
    np.testing.assert_allclose(np.abs(samples), 0.25, atol=1e-3)
    assert not np.allclose(*samples, atol=0.01)


def test_another_carrier_does_not_cost_two_antennas_their_time(connect, air):
    unit = VirtualUsrp(air, "unit", "B210")
    radio = connect(unit, antennas=2, transmits=False)
    with mock.patch.object(unit.clock, "change_tick_rate") as change:
        radio.tune(CARRIER_HZ + 1e6, RATE_HZ)
    assert not change.called
    assert unit.get_rx_freq(1) == pytest.approx(CARRIER_HZ + 1e6, abs=1)


def test_the_analogue_filters_just_hold_the_band_beside_the_lo(radio, unit):
    for path in (unit.front_end.tx, unit.front_end.rx):
        assert path.bandwidth_hz / 2 == pytest.approx(abs(path.lo_offset_hz) + RATE_HZ / 2)


def test_a_missing_second_antenna_is_refused_with_the_cure(connect, unit):
    with pytest.raises(RadioError, match=r"on 1 antenna, not on 2.*\n.*antennas to 1.*B210"):
        connect(unit, antennas=2, transmits=False)


def test_any_array_is_sent_as_contiguous_complex64_within_full_scale(radio, air):
    samples = np.repeat(noise(1024).astype(complex), 2)
    samples[0] = 3
    radio.loop(samples[::2], TOP_DB, 0)
    np.testing.assert_array_equal(air.on_air["unit"][1], [1, *noise(1024)[1:]])


@pytest.mark.parametrize("length", [1000, 4096, 30000])
def test_a_loop_survives_short_sends_without_a_seam(radio, air, unit, length):
    radio.loop(noise(length), TOP_DB, 0)
    np.testing.assert_array_equal(air.on_air["unit"][1], noise(length))
    plays, until_s = len(air.history), radio.time_s() + 0.1
    wait_until(lambda: radio.time_s() > until_s)
    assert len(air.history) == plays


def test_a_capture_survives_short_receives_without_a_seam(radio, air):
    neighbour_plays(air, tone(50))
    capture = radio.capture(40960, 20)
    assert capture.faults == ()
    np.testing.assert_allclose(np.abs(capture.samples), 0.25, atol=1e-3)
    frequencies_hz, levels_db = spectrum_db(capture.samples)
    assert levels_db[np.abs(frequencies_hz - 50 * RATE_HZ / 1024) > 5e3].max() < -80


def test_a_long_burst_goes_out_whole_and_on_its_sample(radio, air, unit):
    unit.faults.delay_samples, time_s = 92, radio.time_s() + LEAD_S
    radio.send_at(noise(20000), TOP_DB, 0, time_s)
    assert faults_once_out(radio, time_s) == []
    antenna, samples = air.on_air["unit"]
    np.testing.assert_array_equal(samples, noise(20000))
    expected_s = unit.clock.to_host_s(time_s) + 92 / RATE_HZ
    assert antenna.start_s == pytest.approx(expected_s, abs=0.6 / RATE_HZ)


def test_times_are_whole_samples(radio, air, unit):
    ticks = round((radio.time_s() + LEAD_S) * RATE_HZ)
    radio.send_at(tone(50), TOP_DB, 0, (ticks + 0.4) / RATE_HZ)
    wait_until(lambda: air.on_air)
    expected_s = unit.clock.to_host_s(ticks / RATE_HZ)
    assert air.on_air["unit"][0].start_s == pytest.approx(expected_s, abs=0.1 / RATE_HZ)


def test_a_timed_capture_waits_for_its_time(radio, air, unit):
    time_s = radio.time_s() + LEAD_S
    capture = radio.capture(2048, 20, time_s)
    assert (len(capture.samples), capture.faults) == (2048, ())
    assert air.heard[0][0].start_s == pytest.approx(unit.clock.to_host_s(time_s), abs=1e-6)


@pytest.mark.parametrize("muted", [False, True])
def test_a_late_burst_is_reported_at_once_and_never_sent(radio, air, muted):
    radio.send_at(np.tile(tone(50), 200), TOP_DB, 0, radio.time_s() - 0.01)
    if muted:
        radio.mute()
    assert radio.take_faults() == ["late"]
    assert radio.take_faults() == []
    assert not air.history


@pytest.mark.parametrize(
    ("trouble", "fault"), [("underflows", "underflow"), ("loses_acks", "unacknowledged")]
)
def test_trouble_in_a_burst_is_reported(radio, unit, trouble, fault):
    setattr(unit.faults, trouble, 1)
    time_s = radio.time_s() + LEAD_S
    radio.send_at(tone(50), TOP_DB, 0, time_s)
    assert faults_once_out(radio, time_s) == [fault]


def test_an_underflow_in_a_loop_is_reported(radio, unit):
    unit.faults.underflows = 1
    radio.loop(tone(50), TOP_DB, 0)
    assert radio.take_faults() == ["underflow"]
    assert radio.take_faults() == []


@pytest.mark.parametrize(("stall_s", "faults"), [(0.05, []), (0.1, ["underflow"])])
def test_a_loop_outlasts_a_stall_of_50_ms(radio, unit, stall_s, faults):
    radio.loop(tone(50), TOP_DB, 0)
    for unit.faults.host_stalls_s in (stall_s, 1e-9):  # by the second, the first is reported
        wait_until(lambda: not unit.faults.host_stalls_s)
    assert radio.take_faults() == faults


@pytest.mark.parametrize("source", ["internal", "external"])
def test_a_gap_while_muting_comes_after_the_capture_and_is_no_fault(connect, unit, source):
    radio = connect(unit, source)
    radio.loop(tone(50), TOP_DB, 0)
    send = TxStreamer.send

    def stall_before_the_end(stream, samples, metadata, timeout):
        unit.faults.host_stalls_s = 1 if metadata.end_of_burst else 0
        return send(stream, samples, metadata, timeout)

    with mock.patch.object(TxStreamer, "send", stall_before_the_end):
        radio.mute()
    assert radio.take_faults() == []


def test_an_underflow_just_before_a_mute_is_kept(radio, unit):
    radio.loop(tone(50), TOP_DB, 0)
    assert radio.take_faults() == []
    unit.faults.underflows = 1
    for unit.faults.host_stalls_s in (1e-9, 1e-9):  # by the second, it is reported
        wait_until(lambda: not unit.faults.host_stalls_s)
    radio.mute()
    assert radio.take_faults() == ["underflow"]


def test_a_burst_far_ahead_is_refused_before_it_can_block_the_radio(radio, air, unit):
    with pytest.raises(RadioError, match="ahead of this USRP's clock"):
        radio.send_at(tone(50), TOP_DB, 0, radio.time_s() + 8)
    assert not air.history
    assert unit.front_end.tx.gain_db == 0


def test_a_late_capture_is_reported(radio):
    assert radio.capture(2048, 20, radio.time_s() - 0.01).faults == ("late",)


@pytest.mark.parametrize("fault", ["overflow", "timeout"])
def test_a_broken_capture_is_reported_and_does_not_spoil_the_next(radio, air, unit, fault):
    neighbour_plays(air, tone(50))
    setattr(unit.faults, f"{fault}s", 1)
    broken = radio.capture(40960, 20)
    assert broken.faults == (fault,)
    assert len(broken.samples) < 40960
    neighbour_plays(air, tone(60))
    assert strongest_tone(radio.capture(4096, 20).samples) == 60


@pytest.mark.parametrize("way_out", ["mute", "close"])
def test_muting_ends_the_stream_and_turns_the_gain_down(radio, air, unit, way_out):
    radio.loop(tone(50), TOP_DB, 0)
    getattr(radio, way_out)()
    assert not air.on_air
    assert unit.front_end.tx.gain_db == 0
    assert radio.take_faults() == []


def test_a_queued_burst_that_is_muted_goes_out_at_the_least_gain(radio, air):
    radio.send_at(tone(50), TOP_DB, 0, radio.time_s() + 2)
    wait_until(lambda: air.on_air)
    radio.mute()
    assert air.on_air["unit"][0].gain_db == -TOP_DB


def test_a_refused_loop_leaves_the_old_one_off(radio, air):
    radio.loop(tone(50), TOP_DB, 0)
    with pytest.raises(RadioError, match="transmit gain"):
        radio.loop(tone(60), TOP_DB + 1, 0)
    assert not air.on_air


def test_a_pulled_cable_gives_uhds_words_and_closing_still_works(radio, unit, caplog):
    radio.loop(tone(50), TOP_DB, 0)
    unit.faults.unplugged = True
    with pytest.raises(RadioError, match=r"usb transfer failed.*\nCheck its cable"):
        radio.capture(2048, 20)
    radio.close()
    assert "Switch it off" in caplog.text


def test_a_hung_receive_meets_the_deadline_and_the_loop_ends(connect, unit, air):
    radio = connect(unit, deadline_s=1)
    radio.loop(tone(50), TOP_DB, 0)
    unit.faults.recv_hangs_until = released = threading.Event()
    backstop = threading.Timer(10, released.set)
    backstop.start()
    try:
        started_s = time.monotonic()
        with pytest.raises(RadioError, match="has not returned in 1"):
            radio.capture(2048, 20)
        wait_until(lambda: not air.on_air)
        assert time.monotonic() - started_s < 10
    finally:
        backstop.cancel()
        released.set()
    wait_until(lambda: unit.front_end.tx.gain_db == 0)


def test_a_call_that_freezes_the_interpreter_ends_the_process():
    script = (
        "import ctypes, hardware.guard\n"
        "from hardware.usrp.emulator import VirtualUsrp\n"
        "from tests.support.radios import WatchedAir, open_usrp\n"
        "unit = VirtualUsrp(WatchedAir(), 'unit')\n"
        "radio = open_usrp(unit, deadline_s=0.5)\n"
        "hardware.guard.FROZEN_GRACE_S = 0\n"
        "unit.get_time_now = lambda: ctypes.PyDLL(None).sleep(60)  # keeps the lock, as UHD does\n"
        "radio.time_s()"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=30)
    assert result.returncode == 1
    assert result.stderr.startswith(b"Timeout")
