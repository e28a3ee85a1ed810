"""Any radio gets every guard, however careless its author was. The drivers' tests add theirs."""

import shutil
import threading

import numpy as np
import pytest

import airmeans
from airmeans.cli import main
from common.errors import InputError, RadioError
from hardware.backends import open_radio
from hardware.radio import RadioChoice
from hardware.safety import TransmitLimits, Transmitter
from tests.support.plugins import EXAMPLES, write_plugin
from tests.support.programs import airmeans as command
from tests.support.programs import sets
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


def test_a_hang_mutes_it_now_and_again_when_the_call_comes_back(unit, caplog):
    radio = open_radio(RadioChoice("a", "careless", "somewhere", deadline_s=0.3))
    release, hung = threading.Event(), []
    radio.tune(915e6, 2e6)
    unit.during_loop = lambda: hung.append(threading.current_thread()) or release.wait()
    with pytest.raises(RadioError, match=r"has not returned in 0\.3 s"):
        radio.loop(tone(3), -20, 0)
    assert unit.on_air is None
    assert "self.during_loop()" in caplog.text
    release.set()
    wait_until(lambda: not hung[0].is_alive())
    assert unit.on_air is None
    radio.close()


@pytest.mark.parametrize(
    ("info", "words"),
    [
        ({"carrier_hz": 2.4e9}, "tuned to 2400000000 Hz"),
        ({"tx_gain_range_db": (0, np.nan)}, "no sound RadioInfo"),
        ({"timing": "free"}, r'"none" .* "pps" .* "shared"'),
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


ONE_WAY = """
from own_radio import FolderRadio as Both


class Base(airmeans.Radio):
    __init__ = Both.__init__

    def tune(self, carrier_hz, sample_rate_hz):
        self.sample_rate_hz = sample_rate_hz
        return airmeans.RadioInfo(self.file.stem, carrier_hz, sample_rate_hz, **self.gains)


class Talker(Base):
    gains, loop, mute = {"tx_gain_range_db": (-60, 0)}, Both.loop, Both.mute


class Listener(Base):
    gains, capture = {"rx_gain_range_db": (0, 60), "converter_bits": 14}, Both.capture


airmeans.register_radio("talker", Talker)
airmeans.register_radio("listener", Listener)
"""


@pytest.fixture
def one_way(tmp_path, monkeypatch):
    """Runs a command on a lab of radios that have one direction each."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(EXAMPLES / "own_radio.py", tmp_path)
    write_plugin(tmp_path / "one_way.py", ONE_WAY)

    def run(name, server="listener", nodes="talker", *more):
        keys = sets(radio__backend=server, nodes__alpha__backend=nodes, nodes__beta__backend=nodes)
        return command(name, EXAMPLES / "own_radio.yaml", "--plugin=one_way.py", *keys, *more)

    return run


def test_radios_with_one_direction_need_no_stubs(one_way):
    examined, tested = one_way("doctor"), one_way("radiotest")
    assert (examined.returncode, tested.returncode) == (0, 0), examined.stdout + tested.stdout
    assert (examined.stdout.count("only transmits"), examined.stdout.count("only receives")) == (
        2,
        1,
    )
    assert "skip" not in tested.stdout
    assert one_way("linktest", "listener", "talker", "--trials=5").stdout.endswith("PASS\n")
    for backend in ("talker", "listener"):
        alone = ["--plugin=one_way.py", f"--backend={backend}", "--address=folder-air/x"]
        assert [command(name, *alone).returncode for name in ("doctor", "mute")] == [0, 0]


@pytest.mark.parametrize("name", ["doctor", "radiotest", "calibrate"])
@pytest.mark.parametrize(("both", "words"), [("talker", "receive"), ("listener", "transmit")])
def test_a_radio_in_the_wrong_role_is_named_with_the_cure(one_way, name, both, words):
    done = one_way(name, both, both)
    assert done.returncode == 1
    assert f"cannot {words}: it has no" in done.stdout + done.stderr
    assert "Give the server a radio that receives" in done.stdout + done.stderr


def test_a_radio_that_could_not_be_silenced_is_never_used(monkeypatch, unit):
    monkeypatch.delattr(Careless, "mute")
    with pytest.raises(RadioError, match="has no mute"):
        open_radio(RadioChoice("a", "careless", "somewhere"))


def test_a_transmitter_must_give_its_gains(unit, radio):
    unit.info["tx_gain_range_db"] = None
    with pytest.raises(RadioError, match="gave no tx_gain_range_db"):
        radio.tune(915e6, 2e6)


@pytest.mark.parametrize(("samples", "gain_db"), [(tone(3), 1), (tone(3) * np.nan, -20)])
def test_a_refused_loop_leaves_the_old_one_off(unit, radio, samples, gain_db):
    radio.tune(915e6, 2e6)
    radio.loop(tone(3), -20, 0)
    with pytest.raises(RadioError):
        radio.loop(samples, gain_db, 0)
    assert unit.on_air is None


def test_a_mute_that_fails_is_warned_of_once_with_the_cure(unit, radio, caplog):
    radio.tune(915e6, 2e6)
    radio.loop(tone(3), -20, 0)
    unit.mute = lambda: 1 / 0
    with pytest.raises(RadioError):
        radio.mute()
    radio.close()
    assert caplog.text.count("airmeans mute --plugin FILE --backend careless --address some") == 1
