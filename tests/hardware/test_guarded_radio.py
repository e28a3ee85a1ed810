"""A plug-in radio gets every guard, however careless its author was."""

import threading

import numpy as np
import pytest

import airmeans
from airmeans.cli import main
from common.errors import InputError, RadioError
from hardware import guarded_radio
from hardware.backends import open_radio
from hardware.radio import RadioChoice
from hardware.safety import TransmitLimits, Transmitter
from tests.support.plugins import EXAMPLES
from tests.support.programs import airmeans as command
from tests.support.radios import tone, wait_until


class Careless(airmeans.Radio):
    """It neither opens nor closes muted, and checks nothing."""

    def __init__(self):
        self.on_air, self.during_loop = ("left on",), lambda: None
        self.info = {"tx_gain_range_db": (np.int64(-40), np.float32(0)), "converter_bits": 8}
        self.samples = np.ones(8, complex)

    def tune(self, carrier_hz, sample_rate_hz):
        facts = {"carrier_hz": carrier_hz, "sample_rate_hz": sample_rate_hz} | self.info
        return airmeans.RadioInfo("1", rx_gain_range_db=[0, 40], **facts)

    def loop(self, samples, gain_db, offset_hz):
        self.on_air = (samples, gain_db)
        try:
            self.during_loop()
        finally:
            self.on_air = (samples, gain_db)

    def mute(self):
        self.on_air = None

    def capture(self, count, gain_db, time_s=None):
        return airmeans.Capture(self.samples)

    def close(self):
        pass


@pytest.fixture
def unit():
    radio = Careless()
    airmeans.register_radio("careless", lambda choice: radio)
    return radio


@pytest.fixture
def radio(unit):
    opened = open_radio(RadioChoice("a", "careless", "somewhere"))
    yield opened
    opened.close()


def test_it_opens_and_closes_muted_and_keeps_the_nodes_limits(unit, radio):
    assert unit.on_air is None
    transmitter = Transmitter(lambda: radio, TransmitLimits(915e6, None, 4e6))
    with pytest.raises(InputError, match="may only use 915 MHz"):
        transmitter.tune(2.4e9, 2e6)
    assert transmitter.tune(915e6, 2e6).converter_bits == 8
    transmitter.play(tone(3, amplitude=9), 30, 0, None)
    assert (np.abs(unit.on_air[0].view("f4")).max() < 1, unit.on_air[1]) == (True, -10)
    transmitter.close()
    assert unit.on_air is None


def test_an_exception_mutes_it_and_is_logged_with_its_traceback(unit, radio, caplog):
    radio.tune(915e6, 2e6)
    unit.during_loop = lambda: {}["mine"]
    with pytest.raises(RadioError, match=r"radio 'careless' .* raised KeyError"):
        radio.loop(tone(3), -20, 0)
    assert unit.on_air is None
    assert "self.during_loop()" in caplog.text


def test_a_hang_mutes_it_now_and_again_when_the_call_comes_back(unit, monkeypatch, caplog):
    monkeypatch.setattr(guarded_radio, "DEADLINE_S", 0.3)
    radio, release = open_radio(RadioChoice("a", "careless", "somewhere")), threading.Event()
    radio.tune(915e6, 2e6)
    unit.during_loop, threads = release.wait, set(threading.enumerate())
    with pytest.raises(RadioError, match=r"has not returned in 0\.3 s"):
        radio.loop(tone(3), -20, 0)
    assert unit.on_air is None
    assert "self.during_loop()" in caplog.text
    release.set()
    wait_until(lambda: set(threading.enumerate()) <= threads)
    assert unit.on_air is None
    radio.close()


@pytest.mark.parametrize(
    ("info", "words"),
    [
        ({"carrier_hz": 2.4e9}, "tuned to 2400000000 Hz"),
        ({"tx_gain_range_db": (0, np.nan)}, "no sound RadioInfo"),
        ({"tx_gain_range_db": (0, -40)}, "lowest is not first"),
    ],
)
def test_a_false_tuning_never_transmits(unit, radio, info, words):
    unit.info |= info
    with pytest.raises(RadioError, match=words):
        radio.tune(915e6, 2e6)
    with pytest.raises(RadioError, match="must be tuned"):
        radio.loop(tone(3), -20, 0)


@pytest.mark.parametrize(
    ("samples", "words"),
    [(np.full(8, np.nan, complex), "NaN"), (np.ones((3, 8), complex), "shape"), ([1], "complex")],
)
def test_bad_samples_are_named(unit, radio, samples, words):
    radio.tune(915e6, 2e6)
    unit.samples = samples
    with pytest.raises(RadioError, match=words):
        radio.capture(8, 0)


def test_the_interface_carries_several_antennas(unit):
    radio = open_radio(RadioChoice("a", "careless", "somewhere", antennas=2))
    radio.tune(915e6, 2e6)
    with pytest.raises(RadioError, match=r"on 1 antenna, not on 2.*\n.*antennas to 1"):
        radio.capture(8, 0)
    unit.samples = np.ones((2, 8), complex)
    assert radio.capture(8, 0).samples.shape == (2, 8)
    radio.close()


@pytest.mark.parametrize(
    ("words", "cure"),
    [
        ("node --name=a --backend=careless --address=x", "--carrier"),
        ("testbed bench --set=radio.backend=careless", "radio.carrier_hz"),
        ("testbed bench --set=radio.backend=careless --set=radio.carrier_hz=9e8", "radio.address"),
        ("radiotest bench --set=radio.backend=careless --set=nodes=a", "radio.carrier_hz"),
    ],
)
def test_it_counts_as_real(unit, words, cure, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(words.split()) == 2
    assert cure in capsys.readouterr().err
    assert unit.on_air == ("left on",)  # it was never opened


def test_mute_silences_it(unit):
    assert main(["mute", "--backend=careless", "--address=x"]) == 0
    assert unit.on_air is None


@pytest.mark.parametrize(
    ("sound", "slip", "broken"),
    [
        ("samples * 10 ** (gain_db / 20)", "samples * 10 ** (gain_db / 10)", "levels follow"),
        ("offset_hz=offset_hz", "offset_hz=-offset_hz", "an offset moves"),
        ("self.file.unlink(missing_ok=True)", "pass", "each way of stopping"),
        ("serial=self.file.stem", "serial='1'", "each radio reads back"),
    ],
)
def test_the_contract_finds_a_slip_in_a_driver(tmp_path, sound, slip, broken):
    source = (EXAMPLES / "own_radio.py").read_text()
    (tmp_path / "radio.py").write_text(source.replace(sound, slip))
    done = command("radiotest", EXAMPLES / "own_radio.yaml", "--plugin=radio.py", cwd=tmp_path)
    assert (done.returncode, f"fail {broken}" in done.stdout) == (1, True)
