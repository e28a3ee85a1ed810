"""The Pluto driver, through real pyadi-iio and libiio, against each trap of a virtual Pluto."""

import contextlib
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

from common.errors import RadioError
from hardware.air.port import Antenna
from hardware.backends import open_radio
from hardware.pluto import connection as pluto_link
from hardware.pluto.emulator import VirtualPluto
from hardware.pluto.emulator.transceiver import (
    ADC,
    DAC,
    GATES,
    PHY_DEBUG,
    RX,
    RX_LO,
    TDD,
    TX,
    TX_LO,
)
from hardware.radio import RadioChoice
from hardware.safety import TransmitLimits, Transmitter
from hardware.vendor_libraries import load_iio
from tests.support.radios import (
    CARRIER_HZ,
    RATE_HZ,
    WatchedAir,
    open_pluto,
    spectrum_db,
    strongest_tone,
    tone,
    wait_until,
)

pytestmark = pytest.mark.pluto


@pytest.fixture
def air():
    return WatchedAir()


@pytest.fixture
def unit(air):
    with VirtualPluto(air, "unit") as unit:
        yield unit


@pytest.fixture
def connect(unit):
    with contextlib.ExitStack() as stack:

        def connect(**options):
            radio = stack.enter_context(contextlib.closing(open_pluto(unit.uri, **options)))
            radio.tune(CARRIER_HZ, RATE_HZ)
            return radio

        yield connect


@pytest.fixture
def radio(connect):
    return connect()


@pytest.fixture
def no_libiio_calls(monkeypatch):
    """Whatever the driver does with a bad address, nothing leaves this process."""
    monkeypatch.setattr(load_iio()[0], "Context", lambda uri: 1 / 0)


def neighbour_plays(air, samples):
    air.play(Antenna("neighbour", CARRIER_HZ, RATE_HZ, 0.0), samples)


def setting(unit, owner, name):
    return unit.device.transceiver.number(owner, name)


def start_script(unit, body):
    head = (
        "import gc, sys, time, numpy as np\n"
        "from common.errors import RadioError\n"
        "from tests.support.radios import open_pluto\n"
        f"radio = open_pluto({unit.uri!r}, deadline_s=2)\n"
        "radio.tune(915e6, 2e6)\n"
        "radio.loop(np.full(1024, 0.5, np.complex64), -10, 0)\n"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", head + body], text=True, **pipes)


@pytest.mark.parametrize(
    "address",
    [None, "", "ip:", "usb:", "ip::30431", "ip: ", "local:", "xml:a", "127.0.0.1", "ip:a:70000"],
)
def test_an_address_that_would_start_a_search_is_refused(address, no_libiio_calls, monkeypatch):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: 1 / 0)
    with pytest.raises(RadioError, match=r"ip:HOST"):
        open_radio(RadioChoice("a", "pluto", address))


def test_an_unknown_host_never_reaches_libiio(no_libiio_calls, monkeypatch):
    def unknown(*_, **__):
        raise socket.gaierror

    monkeypatch.setattr(socket, "getaddrinfo", unknown)
    with pytest.raises(RadioError, match="is unknown"):
        open_pluto("ip:127.0.0.1:9")


def test_a_failed_connection_gives_its_real_cause():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(RadioError, match="Connection refused"):
            open_pluto(f"ip:127.0.0.1:{unused.getsockname()[1]}")


def test_the_virtual_backend_leaves_a_real_pluto_alone(unit, monkeypatch):
    monkeypatch.setattr("hardware.pluto.driver.is_on_this_host", lambda uri: False)
    monkeypatch.setattr("hardware.pluto.emulator.transceiver.MODEL", "PlutoSDR Rev.C")
    with pytest.raises(RadioError, match="is a real one"):
        open_radio(RadioChoice("a", "virtual-pluto", unit.uri))
    assert setting(unit, TX, "hardwaregain") == -10


def test_settings_are_read_back(radio):
    info = radio.tune(915e6, 600e3)
    assert 0 < abs(info.carrier_hz - 915e6) < 5
    assert info.sample_rate_hz == 599_999
    assert (info.tx_gain_range_db, info.rx_gain_range_db) == ((-89.75, 0), (-1, 73))
    assert radio.tune(2.45e9, 2e6).rx_gain_range_db == (-3, 71)


@pytest.mark.parametrize(
    ("carrier_hz", "rate_hz", "words"),
    [(100e6, 2e6, "carrier"), (5.8e9, 2e6, "carrier"), (915e6, 250e3, "sample rate")],
)
def test_a_setting_out_of_range_is_refused_with_the_range(radio, carrier_hz, rate_hz, words):
    with pytest.raises(RadioError, match=f"{words}.*\nChoose one from"):
        radio.tune(carrier_hz, rate_hz)


@pytest.mark.parametrize("narrow", [RX_LO, TX_LO])
def test_a_carrier_must_suit_both_los(radio, unit, narrow):
    for lo in (RX_LO, TX_LO):  # as an AD9364's
        lowest_hz = 70_000_000 if lo == narrow else 46_875_001
        unit.device.transceiver.attributes[lo]["frequency_available"] = (
            f"[{lowest_hz} 1 6000000000]"
        )
    with pytest.raises(RadioError, match=r"carrier.*\nChoose one from 7e\+07"):
        radio.tune(50e6, RATE_HZ)


@pytest.mark.parametrize(("ceiling_db", "sent_db"), [(None, -10), (-30, -30)])
def test_old_firmwares_false_range_lifts_no_ceiling(radio, unit, air, ceiling_db, sent_db):
    unit.device.transceiver.firmware = 29
    transmitter = Transmitter(lambda: radio, TransmitLimits(None, ceiling_db, RATE_HZ))
    assert transmitter.tune(CARRIER_HZ, RATE_HZ).tx_gain_range_db[1] == sent_db
    transmitter.play(tone(50), 50, 0, None)
    assert air.on_air["unit"][0].gain_db == sent_db


def test_two_antennas_give_a_row_each_at_one_gain(air):
    with (
        VirtualPluto(air, "unit", channels=2) as unit,
        contextlib.closing(open_pluto(unit.uri, antennas=2, transmits=False)) as radio,
    ):
        radio.tune(CARRIER_HZ, RATE_HZ)
        neighbour_plays(air, tone(50, 0.04))
        samples = radio.capture(1001, 30).samples
    assert samples.shape == (2, 1001)
    np.testing.assert_allclose(np.abs(samples).mean(axis=1), 0.04 * 10**0.5, rtol=0.01)
    assert not np.allclose(*samples, atol=0.01)


def test_a_missing_second_antenna_is_refused_with_the_cure(unit):
    with pytest.raises(RadioError, match=r"on 1 antenna, not on 2.*\n.*antennas to 1.*2r2t"):
        open_pluto(unit.uri, antennas=2).close()
    assert setting(unit, TX, "hardwaregain") == -10


def test_numpy_scalars_are_accepted(radio, air):
    radio.tune(np.float64(CARRIER_HZ), np.float32(RATE_HZ))
    radio.loop(tone(50), np.float32(-3), np.float32(1000))
    assert air.on_air["unit"][0].carrier_hz == pytest.approx(CARRIER_HZ + 1000, abs=3)
    assert len(radio.capture(np.int64(64), np.int64(10)).samples) == 64


def test_the_gain_is_never_rounded_up(radio, air):
    radio.loop(tone(50), -10.1, 0)
    assert air.on_air["unit"][0].gain_db == -10.25


def test_samples_reach_the_dac_at_their_own_scale(radio, air):
    radio.loop(tone(50, 1 / 256), 0, 0)
    error = (air.on_air["unit"][1] - tone(50, 1 / 256)).view(np.float32)
    assert np.abs(error).max() <= 0.501 / 2048


def test_samples_beyond_full_scale_clip_and_do_not_wrap(radio, air):
    radio.loop(np.array([1, 1.5j, -1, -1.5j], np.complex64), 0, 0)
    np.testing.assert_allclose(air.on_air["unit"][1], [1, 1j, -1, -1j], atol=1e-3)


def test_odd_lengths_lose_no_sample(radio, air):
    radio.loop(tone(5, length=101), 0, 0)
    np.testing.assert_allclose(air.on_air["unit"][1][:101], tone(5, length=101), atol=1e-3)
    assert len(air.on_air["unit"][1]) % 101 == 0
    assert len(radio.capture(1001, 20).samples) == 1001


def test_too_long_a_capture_is_refused(radio):
    with pytest.raises(RadioError, match="holds 1 to 4194304 samples"):
        radio.capture(2**22 + 2, 20)


def test_a_capture_has_the_scale_and_the_gain_that_were_asked_for(radio, air):
    neighbour_plays(air, tone(50, 0.04))
    for gain_db, amplitude in ((20, 0.04), (40, 0.4)):
        assert np.abs(radio.capture(2048, gain_db).samples).mean() == pytest.approx(amplitude, 0.01)


def test_each_capture_is_fresh_and_of_its_own_size(radio, air):
    for index, count in ((10, 2048), (20, 2048), (30, 4096), (40, 1024)):
        neighbour_plays(air, tone(index))
        samples = radio.capture(count, 20).samples
        assert (strongest_tone(samples), len(samples)) == (index, count)


def test_a_capture_fills_one_block_and_no_more(radio, air):
    radio.capture(64, 20)
    air.heard.clear()
    radio.capture(4096, 20)
    assert [count for _, count in air.heard] == [4096]


def test_a_short_reply_is_reported(radio, unit):
    unit.faults.short_reads = 1
    assert radio.capture(4096, 20).faults == ("short",)
    assert radio.capture(4096, 20).faults == ()


def test_samples_dropped_after_a_full_block_are_no_fault(radio, unit):
    assert [radio.capture(4096, 20).faults for _ in range(3)] == [()] * 3
    assert unit.device.status[ADC] == 4


@pytest.mark.parametrize("carrier_hz", [CARRIER_HZ, 3.79e9])
def test_the_idle_receive_lo_gives_the_tones_no_sidebands(radio, air, carrier_hz):
    radio.tune(carrier_hz, RATE_HZ)
    for _ in range(2):
        radio.loop(tone(50), 0, 9000)
        np.testing.assert_allclose(air.on_air["unit"][1], tone(50), atol=1e-3)
        radio.capture(64, 20)
        assert air.heard[-1][0].carrier_hz == pytest.approx(carrier_hz, abs=3)


@pytest.mark.parametrize("firmware", [38, 39])
@pytest.mark.parametrize("polarity", [None, "0", "1"])
def test_both_dmas_run_however_the_tdd_engine_was_left(unit, connect, firmware, polarity):
    unit.device.transceiver.firmware = firmware
    if polarity:  # ADI's example ends with 0
        for gate in GATES.values():
            unit.device.write(gate, "polarity", polarity)
        for state in "10":
            unit.device.write(TDD, "enable", state)
    radio = connect()
    radio.loop(tone(50), 0, 0)
    assert strongest_tone(radio.capture(2048, 20).samples) == 50
    assert not setting(unit, TDD, "enable")


def test_a_tone_at_the_mirror_of_another_is_not_tracked_away(unit, air, connect):
    unit.device.write(RX, "bb_dc_offset_tracking_en", "0")
    neighbour_plays(air, tone(64) + tone(-64, 0.025))
    frequencies_hz, levels_db = spectrum_db(connect().capture(4096, 20).samples)
    assert levels_db[frequencies_hz < 0].max() == pytest.approx(levels_db.max() - 20, abs=0.5)
    assert setting(unit, RX, "bb_dc_offset_tracking_en")


@pytest.mark.parametrize(("firmware", "overwrites"), [(37, False), (38, True)])
def test_frames_are_offered_only_where_a_loop_outlives_its_overwrite(
    unit, connect, firmware, overwrites
):
    unit.device.transceiver.firmware = firmware
    assert connect().keeps_phase == overwrites


def test_a_lost_loop_ends_with_the_keepalive_and_leaves_the_carrier(radio, unit, air, monkeypatch):
    monkeypatch.setattr("hardware.pluto.emulator.server.KEEPALIVE_S", 0, raising=False)
    radio.loop(tone(50), -10, 0)
    unit.pull_cable()
    wait_until(lambda: not air.on_air["unit"][1].any())
    assert air.on_air["unit"][0].gain_db == -10
    unit.plug_in()


def test_an_underflow_is_reported_once_even_after_a_mute(radio, unit):
    radio.loop(tone(50), 0, 0)
    assert radio.take_faults() == []
    unit.device.status[DAC] |= 1
    radio.mute()
    assert (radio.take_faults(), radio.take_faults()) == (["underflow"], [])


def test_an_underflow_is_reported_while_the_loop_plays(radio, unit):
    radio.loop(tone(50), 0, 0)
    unit.device.status[DAC] |= 1
    assert (radio.take_faults(), radio.take_faults()) == (["underflow"], [])


def test_a_loop_replaces_a_loop(radio, air):
    radio.loop(tone(50), 0, 0)
    radio.loop(tone(60), 0, 0)
    assert strongest_tone(air.spy()) == 60


def test_a_loop_is_left_to_settle(radio, air, monkeypatch):
    monkeypatch.setattr(pluto_link, "SETTLE_S", 0.2)
    radio.loop(tone(50), 0, 0)
    assert time.monotonic() - air.last_play_s >= 0.2


@pytest.mark.parametrize("replays", [False, True])
def test_muting_leaves_nothing_on_the_air(radio, air, unit, replays):
    unit.faults.replays_old_buffer = replays
    radio.loop(tone(50), 0, 0)
    air.history.clear()
    radio.mute()
    assert not air.on_air
    assert all(antenna.gain_db == -89.75 for antenna, _ in air.history)


def test_opening_silences_what_was_left_on(unit, air):
    unit.device.write(TX, "hardwaregain", "0")
    assert air.on_air
    with contextlib.closing(open_pluto(unit.uri)):
        assert not air.on_air


def test_a_powered_down_lo_is_powered_up(unit, air, connect):
    unit.device.write(TX_LO, "powerdown", "1")
    open_pluto(unit.uri).close()  # as `mute` does
    assert not setting(unit, TX_LO, "powerdown")
    radio = connect()
    open_pluto(unit.uri, transmits=False).close()  # as `doctor` would, in mid-run
    radio.loop(tone(50), 0, 0)
    assert strongest_tone(air.spy()) == 50


def test_test_modes_that_were_left_on_are_switched_off(unit, air, connect):
    unit.device.write(PHY_DEBUG, "loopback", "1")
    unit.device.write(f"{DAC} OUTPUT voltage0", "sampling_frequency", "3840000")
    radio = connect()
    radio.loop(tone(50), 0, 0)
    assert air.on_air["unit"][0].sample_rate_hz == pytest.approx(RATE_HZ)
    assert setting(unit, RX, "rf_bandwidth") == setting(unit, TX, "rf_bandwidth") == RATE_HZ


def test_closing_stops_the_loop(radio, air, unit):
    radio.loop(tone(50), 0, 0)
    radio.close()
    assert not air.on_air
    assert setting(unit, TX, "hardwaregain") == -89.75


def test_an_unchanged_offset_and_gain_are_not_written_again(radio, unit, monkeypatch):
    def a_round():
        radio.loop(tone(50), -5, 120.0)
        radio.capture(64, 20)
        radio.mute()

    a_round()
    written, write = [], unit.device.write
    monkeypatch.setattr(unit.device, "write", lambda *w: (written.append(w[:2]), write(*w)))
    a_round()
    assert written
    assert not {(TX_LO, "frequency"), (RX, "hardwaregain")} & set(written)


@pytest.mark.parametrize("channels", [1, 2])
def test_a_page_takes_a_node_at_most_ten_requests(air, channels):
    with (
        VirtualPluto(air, "unit", channels=channels) as unit,
        contextlib.closing(open_pluto(unit.uri)) as radio,
    ):
        radio.tune(CARRIER_HZ, RATE_HZ)
        radio.loop(tone(50), -5, 0)
        radio.mute()  # the first one, in calibration, also asks how the kernel behaves
        before, pages = unit.requests, 0
        for pages_in_round in (1, 3):
            for _ in range(pages_in_round):
                pages += 1
                radio.loop(tone(50), -5 - pages, 20.0 * pages)  # the worst case: both change
                assert radio.take_faults() == radio.take_faults() == []  # armed, then captured
            radio.mute()
            assert radio.take_faults() == []
            assert unit.requests - before <= 10 * pages


def test_a_capture_takes_three_requests(radio, unit):
    radio.capture(64, 20)
    before = unit.requests
    radio.capture(64, 20)
    assert unit.requests - before == 3


def test_a_busy_buffer_is_tried_again(radio, air, unit):
    unit.faults.busy_opens = 2
    radio.loop(tone(50), 0, 0)
    unit.faults.busy_opens = 2
    assert strongest_tone(radio.capture(2048, 20).samples) == 50


def test_a_buffer_that_stays_busy_blames_another_program(radio, air, unit):
    unit.faults.busy_opens = 1000
    with pytest.raises(RadioError, match=r"busy.*\nAnother program"):
        radio.loop(tone(50), 0, 0)
    assert not air.on_air


def test_a_timeout_on_the_radio_is_named_and_survived(radio, unit):
    unit.faults.timed_out_reads = 1
    with pytest.raises(RadioError, match="timed out"):
        radio.capture(2048, 20)
    assert len(radio.capture(2048, 20).samples) == 2048


def test_a_pulled_cable_fails_and_a_replugged_one_works(connect, unit, air):
    radio = connect(deadline_s=2)
    unit.pull_cable()
    with pytest.raises(RadioError, match=r"hung up or fell silent.*\nCheck its cable"):
        radio.capture(64, 20)
    unit.plug_in()
    radio.loop(tone(60), 0, 0)
    assert strongest_tone(air.spy()) == 60


def test_another_pluto_at_the_same_address_is_refused(radio, unit):
    unit.serial = "another"
    unit.hang_up()
    with pytest.raises(RadioError, match=r"hung up|reset"):
        radio.capture(64, 20)
    with pytest.raises(RadioError, match="is now another"):
        radio.capture(64, 20)


@pytest.mark.parametrize("way_out", ["mute", "close"])
def test_a_broken_connection_does_not_prevent_silence(radio, unit, air, way_out):
    radio.loop(tone(50), 0, 0)
    unit.hang_up()
    assert air.on_air
    getattr(radio, way_out)()
    assert not air.on_air


@pytest.mark.parametrize("playing", [False, True])
def test_closing_without_a_cable_says_how_to_mute_if_need_be(radio, unit, caplog, playing):
    if playing:
        radio.loop(tone(50), 0, 0)
    unit.__exit__()
    radio.close()
    assert (f"airmeans mute --backend pluto --address {unit.uri}" in caplog.text) == playing


def test_a_hung_read_meets_the_deadline_and_the_process_still_mutes_and_exits(unit, air):
    unit.faults.endless_reads = True
    body = "try: radio.capture(2048, 20)\nexcept RadioError as error: print(error)"
    with start_script(unit, body) as script:
        try:
            printed, _ = script.communicate(timeout=20)
        finally:
            script.kill()
    assert script.returncode == 0
    assert "has not returned in 2" in printed
    unit.faults.endless_reads = False
    unit.hang_up()  # which waits until its buffers are gone
    assert not air.on_air


def test_a_radio_that_is_dropped_unclosed_neither_crashes_nor_stays_on(unit, air):
    body = "radio.capture(64, 20); radio.cycle = radio; del radio; gc.collect(); sys.exit(3)"
    with start_script(unit, body) as script:
        assert script.wait(60) == 3
    assert not air.on_air


def test_a_kill_leaves_only_the_carrier_and_the_mute_command_ends_that(unit, air):
    with start_script(unit, "print(flush=True); input()") as script:
        script.stdout.readline()
        script.kill()
    wait_until(lambda: air.on_air["unit"][1][0] != 0.5)
    antenna, samples = air.on_air["unit"]
    assert (antenna.gain_db, samples.any()) == (-10, False)
    command = ["-m", "airmeans", "mute", "--backend", "pluto", "--address", unit.uri]
    subprocess.run([sys.executable, *command], check=True)
    assert not air.on_air
