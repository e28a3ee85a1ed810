"""Plain pyadi-iio must meet the same traps here as on a real Pluto."""

import errno
import socket

import numpy as np
import pytest

from hardware.air.port import Antenna
from hardware.pluto.emulator import VirtualPluto
from hardware.vendor_libraries import load_iio
from tests.support.radios import CARRIER_HZ, RATE_HZ, WatchedAir, spectrum_db, strongest_tone, tone


@pytest.fixture
def air():
    return WatchedAir(dc_offset=0.01)


@pytest.fixture
def unit(air):
    with VirtualPluto(air, "unit") as unit:
        yield unit


@pytest.fixture
def sdr(unit):
    sdr = load_iio()[1].Pluto(unit.uri)
    sdr.sample_rate = int(RATE_HZ)
    sdr.rx_lo = sdr.tx_lo = int(CARRIER_HZ)
    sdr.tx_cyclic_buffer = True
    yield sdr
    sdr.tx_destroy_buffer()
    sdr.rx_destroy_buffer()


def neighbour_plays(air, samples):
    air.play(Antenna("neighbour", CARRIER_HZ, RATE_HZ, 0.0), samples)


@pytest.mark.pluto
class TestWithPyadi:
    def test_four_stale_blocks_come_before_a_fresh_one(self, sdr, air):
        sdr.disable_dds()
        neighbour_plays(air, tone(10))
        heard = [strongest_tone(sdr.rx())]
        neighbour_plays(air, tone(20))
        heard += [strongest_tone(sdr.rx()) for _ in range(4)]
        assert heard == [10, 10, 10, 10, 20]

    def test_the_agc_hides_a_change_of_level_and_ignores_a_gain(self, sdr, air):
        sdr.disable_dds()
        sdr.tx_hardwaregain_chan0 = -89.75
        levels = []
        for amplitude in (0.5, 0.005):
            neighbour_plays(air, tone(10, amplitude))
            sdr.rx_hardwaregain_chan0 = 0
            levels.append(np.abs(sdr.rx()).mean())
            sdr.rx_destroy_buffer()
        assert levels[0] == pytest.approx(levels[1], rel=0.15)

    def test_a_destroyed_buffer_gives_way_to_the_tones_and_then_to_the_lo(self, sdr, air):
        sdr.tx(tone(50) * 2**15)
        assert strongest_tone(air.spy()) == 50
        sdr.tx_destroy_buffer()
        assert strongest_tone(air.spy()) == 128
        sdr.disable_dds()
        assert not air.on_air["unit"][1].any()
        sdr._set_iio_attr("altvoltage1", "powerdown", True, 1)
        assert not air.on_air

    def test_disabling_the_tones_silences_a_playing_buffer(self, sdr, air):
        sdr.tx(tone(50) * 2**15)
        sdr.disable_dds()
        assert not air.on_air["unit"][1].any()

    def test_a_tone_of_ones_own_is_heard(self, sdr, air):
        sdr.dds_single_tone(-125_000, 0.5)
        assert strongest_tone(air.spy()) == -64

    def test_gain_lo_and_crystal_trim_act_on_a_playing_buffer(self, sdr, air):
        sdr.tx(tone(50) * 2**15)
        before_db = spectrum_db(air.spy())[1].max()
        sdr.tx_hardwaregain_chan0 = -30
        assert spectrum_db(air.spy())[1].max() == pytest.approx(before_db - 20, abs=0.1)
        sdr.tx_lo = int(CARRIER_HZ + 10 * RATE_HZ / 1024)
        antenna = air.on_air["unit"][0]
        assert antenna.carrier_hz == pytest.approx(CARRIER_HZ + 19531, abs=3)
        sdr._set_iio_dev_attr("xo_correction", 40_000_400)
        assert air.on_air["unit"][0].carrier_hz / antenna.carrier_hz - 1 == pytest.approx(
            -1e-5, 1e-3
        )

    def test_samples_have_twelve_bits(self, sdr, air):
        sdr.tx(np.array([15, 16, 32767, -32768], complex))
        assert list(air.on_air["unit"][1].real * 2048) == [0, 1, 2047, -2048]
        sdr.gain_control_mode_chan0 = "manual"
        neighbour_plays(air, tone(10))
        received = sdr.rx().real
        assert (received.min(), received.max()) == (-2048, 2047)

    @pytest.mark.parametrize(
        ("name", "value"),
        [
            ("tx_lo", 10**8),
            ("rx_lo", 4 * 10**9),
            ("tx_hardwaregain_chan0", 1),
            ("sample_rate", 1e8),
        ],
    )
    def test_a_value_out_of_range_is_refused(self, sdr, name, value):
        with pytest.raises(OSError, match="Invalid argument"):
            setattr(sdr, name, value)

    def test_a_second_push_is_refused_and_yet_lands_in_the_running_loop(self, sdr, air):
        sdr.tx(2**14 * tone(10))
        loop = air.on_air["unit"][0].loop
        sdr._txbuf.write(bytearray((2**14 * tone(20)).view("f4").astype("<i2")))
        with pytest.raises(OSError, match="busy"):
            sdr._txbuf.push()
        assert (strongest_tone(air.spy()), air.on_air["unit"][0].loop) == (20, loop)

    def test_a_second_program_finds_the_buffer_busy(self, sdr, unit):
        sdr.tx(tone(50) * 2**15)
        other = load_iio()[1].Pluto(unit.uri)
        other.tx_cyclic_buffer = True
        with pytest.raises(OSError, match="busy"):
            other.tx(tone(60) * 2**15)


@pytest.mark.parametrize(
    ("request_bytes", "code"),
    [
        (b"NONSENSE\r\n", errno.EINVAL),
        (b"\xff\xfe\r\n", errno.EINVAL),
        (b"READ\r\n", errno.EINVAL),
        (b"READ iio:device9 x\r\n", errno.ENODEV),
        (b"WRITE\r\n", errno.EINVAL),
        (b"WRITE iio:device0 OUTPUT voltage0 hardwaregain 4\r\nnan\0", errno.EINVAL),
        (b"WRITE iio:device0 INPUT voltage0 hardwaregain 2\r\n5\0", errno.EOPNOTSUPP),
        (b"WRITE iio:device0 INPUT voltage0 sampling_frequency 8\r\n1000000\0", errno.EINVAL),
        (b"WRITE iio:device3 DEBUG direct_reg_access 1\r\n\0", errno.EINVAL),
        (b"OPEN iio:device3 99999999999 00000003\r\n", errno.ENOMEM),
        (b"OPEN iio:device3 -4 00000003\r\n", errno.EINVAL),
        (b"READBUF iio:device3 16\r\n", errno.EBADF),
        (b"SET iio:device3 BUFFERS_COUNT 0\r\n", errno.EINVAL),
    ],
)
def test_a_bad_command_gets_an_errno_and_the_connection_lives_on(unit, request_bytes, code):
    address = "127.0.0.1", int(unit.uri.rpartition(":")[2])
    with socket.create_connection(address, 10) as client, client.makefile("rb") as replies:
        client.sendall(request_bytes + b"VERSION\r\n")
        assert int(replies.readline()) == -code
        assert replies.readline().startswith(b"0.26.")


def test_it_is_silent_until_touched_and_after_it_is_gone(air):
    with VirtualPluto(air, "unit") as unit:
        assert not air.on_air
        unit.device.write("iio:device0 OUTPUT voltage0", "hardwaregain", "0")
        assert air.on_air
    assert not air.on_air
