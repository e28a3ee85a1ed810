"""What each command leaves on a Pluto, for whoever uses it next."""

import contextlib
import logging
import signal
import threading
from unittest import mock

import pytest
import yaml

from airmeans.cli import main
from common.errors import RadioError
from hardware.pluto.emulator import VirtualPluto
from hardware.pluto.emulator.transceiver import ADC, PHY, RX, SECOND_TX, TONES, TX, TX_LO
from hardware.vendor_libraries import load_iio
from tests.support.programs import Lab
from tests.support.radios import CARRIER_HZ, RATE_HZ, WatchedAir, open_pluto, strongest_tone, tone

pytestmark = pytest.mark.pluto


@pytest.fixture
def air():
    return WatchedAir()


@pytest.fixture
def unit(air):
    with VirtualPluto(air, "unit", channels=2) as unit:
        yield unit


def state(unit):
    """Every setting but the tones' switch, and a gain that the AGC has chosen."""
    device = unit.device
    told = {
        (owner, name): device.read(owner, name)
        for owner, values in device.transceiver.attributes.items()
        for name in values
        if name not in ("raw", "direct_reg_access", "filter_fir_config", "airmeans_clock_s")
        and not (name == "hardwaregain" and values.get("gain_control_mode", "manual") != "manual")
    }
    return told | device.kernel_blocks


def plain_script(unit, air, **settings):
    """What a short pyadi-iio script puts on the air: its gain, and its tone."""
    sdr = load_iio()[1].Pluto(unit.uri)
    sdr.sample_rate, sdr.tx_lo, sdr.tx_cyclic_buffer = int(RATE_HZ), int(CARRIER_HZ), True
    for name, value in settings.items():
        setattr(sdr, name, value)
    try:
        sdr.tx(tone(50) * 2**15)
        antenna, samples = air.on_air["unit"]
        return antenna.gain_db, strongest_tone(samples)
    finally:
        sdr.tx_destroy_buffer()


def doctor(unit):
    return main(["doctor", "--backend=pluto", f"--address={unit.uri}"])


def no_samples_on(air):
    return not any(samples.any() for _, samples in air.on_air.values())


def test_after_doctor_a_plain_script_transmits_as_before(unit, air):
    before = plain_script(unit, air)
    assert doctor(unit) == 0
    assert no_samples_on(air)
    assert plain_script(unit, air) == before == (-10, 50)


@pytest.mark.parametrize("used", [False, True])
@pytest.mark.parametrize("command", ["doctor", "scan"])
def test_a_listener_puts_every_setting_back_and_sends_nothing(unit, air, tmp_path, command, used):
    if used:
        sdr = load_iio()[1].Pluto(unit.uri)
        sdr.sample_rate, sdr.rx_lo, sdr.gain_control_mode_chan0 = 3_840_000, 2 * 10**9, "manual"
        sdr.rx_hardwaregain_chan0, sdr.tx_hardwaregain_chan0, sdr.loopback = 12, -33, 1
        sdr.rx_dec8_filter_en, sdr.dds_scales = True, [0] * 8
        unit.device.write(TX_LO, "powerdown", "1")
        unit.device.write(RX, "rf_dc_offset_tracking_en", "0")
    before = state(unit)
    unit.device.transceiver.calibration_tones_hz.clear()
    more = ["--from=915MHz", "--seconds=0.05", f"--out={tmp_path}"] * (command == "scan")
    assert main([command, "--backend=pluto", f"--address={unit.uri}", *more]) == 0
    assert state(unit) == before
    assert unit.device.read(TONES[0], "raw") == str(int(used))  # on, where they are inaudible
    assert no_samples_on(air)
    assert not unit.device.transceiver.calibration_tones_hz


def test_a_listener_keeps_its_transmit_lo_down(unit):
    with contextlib.closing(open_pluto(unit.uri, transmits=False)) as radio:
        radio.tune(CARRIER_HZ, RATE_HZ)
        assert unit.device.read(TX_LO, "powerdown") == "1"
        with pytest.raises(RadioError, match="only to listen"):
            radio.loop(tone(50), -10, 0)


def test_a_listener_tunes_with_its_lo_down_on_firmware_without_manual_calibration(unit, air):
    unit.device.transceiver.attributes[PHY]["calib_mode_available"] = "auto"
    with contextlib.closing(open_pluto(unit.uri, transmits=False)) as radio:
        with mock.patch.object(unit.device, "write", wraps=unit.device.write) as write:
            assert radio.tune(CARRIER_HZ, RATE_HZ).sample_rate_hz == pytest.approx(RATE_HZ)
        assert mock.call(TX_LO, "powerdown", "0") not in write.mock_calls
        assert unit.device.read(TX_LO, "powerdown") == "1"


def test_a_listener_that_lost_its_cable_says_so_and_restores_it_when_opened_again(unit, caplog):
    before, radio = state(unit), open_pluto(unit.uri, transmits=False)
    serial, unit.serial = unit.serial, "out of reach"
    unit.hang_up()
    radio.close()
    assert "transmit LO down" in caplog.text
    unit.serial = serial
    open_pluto(unit.uri, transmits=False).close()
    assert state(unit) == before


def test_both_transmitters_are_muted(unit, air):
    unit.device.write(SECOND_TX, "hardwaregain", "0")
    assert set(air.on_air) == {"unit", "unit TX2"}
    with contextlib.closing(open_pluto(unit.uri)) as radio:
        radio.tune(CARRIER_HZ, RATE_HZ)
        radio.loop(tone(50), -10, 0)
        assert set(air.on_air) == {"unit"}
        radio.mute()
        assert not air.on_air


def test_a_transmitter_is_left_muted_yet_usable_and_says_how(unit, air, caplog):
    before = state(unit)
    with caplog.at_level(logging.INFO), contextlib.closing(open_pluto(unit.uri)) as radio:
        radio.tune(CARRIER_HZ, RATE_HZ)
        radio.loop(tone(60), -10, 0)
    assert not air.on_air
    for setting in (ADC, (RX, "gain_control_mode"), (TONES[0], "scale"), (TX_LO, "powerdown")):
        assert state(unit)[setting] == before[setting]
    assert "sets tx_hardwaregain_chan0" in caplog.text
    assert plain_script(unit, air, tx_hardwaregain_chan0=-10) == (-10, 50)


@pytest.mark.parametrize(
    ("command", "ending"),
    [
        ("doctor", signal.SIGTERM),
        ("mute", signal.SIGTERM),
        ("radiotest", signal.SIGINT),
        ("calibrate", None),
        ("testbed", signal.SIGHUP),
    ],
)
def test_however_a_command_ends_nothing_stays_on(air, tmp_path, monkeypatch, command, ending):
    with Lab() as lab:
        hub, node = (lab.enter_context(VirtualPluto(air, name)) for name in ("hub", "a"))
        before, busy, signalled = state(hub), threading.Event(), threading.Event()
        write, transmits = node.device.write, command not in ("doctor", "mute")

        def write_and_hold(owner, name, text):
            """The signal comes as the node's radio is taken over, or as it transmits."""
            write(owner, name, text)
            if (owner, name) == (TX, "hardwaregain") and (not transmits or float(text) > -89):
                busy.set()
                signalled.wait(60)

        monkeypatch.setattr(node.device, "write", write_and_hold)
        radio = {"backend": "pluto", "address": hub.uri, "carrier_hz": CARRIER_HZ}
        file = {"data": {"builtin": "bench"}, "radio": radio, "nodes": {"a": {"address": node.uri}}}
        (tmp_path / "lab.yaml").write_text(yaml.safe_dump(file | {"clusters": 2}))
        out = [f"--out={tmp_path / 'run'}"] * (command in ("calibrate", "testbed"))
        program = lab.start(command, tmp_path / "lab.yaml", *out)
        assert busy.wait(60), program.output
        if ending:
            program.process.send_signal(ending)
        signalled.set()
        assert program.wait() == (128 + ending if ending and command != "mute" else 0)
        assert no_samples_on(air)
        if command != "mute":
            assert state(hub) == before
        if command == "doctor":
            assert state(node) == before
        else:
            assert "a" not in air.on_air
            assert f"{node.uri} is left muted" in program.output
