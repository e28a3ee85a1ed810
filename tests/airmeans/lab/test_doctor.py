"""`doctor` and `mute`, and the options of the test suite that concern missing libraries."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from airmeans.cli import main
from hardware.air.port import Antenna
from hardware.pluto.emulator import VirtualPluto
from hardware.pluto.emulator.transceiver import TX
from hardware.usrp.emulator import VirtualUsrp
from tests.support.radios import CARRIER_HZ, RATE_HZ, WatchedAir, tone

ROOT = Path(__file__).parents[3]

# Each stands in front of the real package, and fails as that install really does.
NO_LIBIIO = {"iio.py": "import ctypes\nctypes.CDLL(None).iio_get_backends_count"}
NO_PYLIBIIO = {"iio.py": "raise ModuleNotFoundError(\"No module named 'iio'\")"}
NO_UHD = {"uhd.py": "raise ModuleNotFoundError(\"No module named 'uhd'\")"}
PYLIBIIO_1 = {
    "iio.py": "raise FileNotFoundError",
    "pylibiio-1.0.dist-info/METADATA": "Metadata-Version: 2.1\nName: pylibiio\nVersion: 1.0\n",
}
UHD_FOR_NUMPY_1 = {
    "uhd.py": "import sys\n"
    "print('A module that was compiled using NumPy 1.x cannot be run in', file=sys.stderr)\n"
    "print('Traceback (most recent call last):', file=sys.stderr)\n"
    "class usrp:\n    MultiUSRP = None"
}


def run_with(files, folder, *arguments):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    search_path = os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))
    return subprocess.run(
        [sys.executable, "-m", *arguments],
        env=os.environ | {"PYTHONPATH": search_path},
        cwd=ROOT,
        capture_output=True,
        text=True,
    )


@pytest.fixture
def air():
    return WatchedAir()


@pytest.fixture
def unit(air):
    with VirtualPluto(air, "unit") as unit:
        yield unit


@pytest.mark.parametrize(
    ("files", "backend", "words"),
    [
        (NO_LIBIIO, "virtual-pluto", ["libiio 0.x is not installed", "apt install libiio0"]),
        (NO_PYLIBIIO, "virtual-pluto", ["No module named 'iio'", "pip install pyadi-iio"]),
        (PYLIBIIO_1, "virtual-pluto", ["pylibiio 1.0 is installed", "'pylibiio>=0.25,<1'"]),
        (NO_UHD, "virtual-usrp", ["No module named 'uhd'", "apt install python3-uhd"]),
        (UHD_FOR_NUMPY_1, "virtual-usrp", ["built for numpy 1", "pip install 'numpy<2'"]),
    ],
    ids=["no libiio", "no pylibiio", "pylibiio 1", "no uhd", "uhd for numpy 1"],
)
def test_a_bad_install_fails_its_backend_with_the_cure(tmp_path, files, backend, words):
    result = run_with(files, tmp_path, "airmeans", "doctor", "--backend", backend)
    assert (result.returncode, result.stderr) == (1, "")
    assert all(word in result.stdout for word in words)


def test_without_either_library_doctor_only_takes_note(tmp_path):
    result = run_with(NO_LIBIIO | NO_UHD, tmp_path, "airmeans", "doctor")
    assert (result.returncode, result.stderr) == (0, "")
    assert "note libiio" in result.stdout
    assert "note UHD" in result.stdout


def test_without_either_library_loopback_passes_and_only_a_demand_for_drivers_fails(tmp_path):
    arguments = "pytest", "-q", "-p", "no:cacheprovider", "tests/airmeans/lab/test_radiotest.py"
    result = run_with(NO_LIBIIO | NO_UHD, tmp_path, *arguments)
    assert result.returncode == 0
    for words in ("passed", "apt install libiio0", "apt install python3-uhd", "--lab FILE"):
        assert words in result.stdout
    for marker in ("pluto", "usrp"):
        result = run_with({}, tmp_path, *arguments, "-m", marker, "--require-drivers")
        assert result.returncode == 1
        assert "skipped" not in result.stdout


def test_a_radio_that_is_not_checked_is_named(capsys):
    assert main(["doctor"]) == 0
    assert "note radio: It is a part of the simulated air" in capsys.readouterr().out


def test_an_address_needs_a_backend(capsys):
    assert main(["doctor", "--address", "ip:127.0.0.1:9"]) == 2
    assert "Add --backend" in capsys.readouterr().err


@pytest.mark.parametrize("words", [[], ["--backend", "pluto"], ["a.yaml", "--address", "ip:"]])
def test_mute_must_be_told_which_radio(words, capsys):
    assert main(["mute", *words]) == 2
    assert "Give either a FILE" in capsys.readouterr().err


def test_mute_passes_on_the_files_of_a_lab_without_radios(tmp_path, capsys):
    assert main(["init", str(tmp_path / "lab"), "--nodes", "a"]) == 0
    for file in ("server/experiment.yaml", "nodes/a/node.yaml"):
        assert main(["mute", str(tmp_path / "lab" / file)]) == 0
        assert "nothing to mute" in capsys.readouterr().out


@pytest.mark.pluto
class TestWithAPluto:
    def doctor(self, unit, *more):
        return main(["doctor", "--backend", "pluto", "--address", unit.uri, *more])

    def test_a_sound_one_passes_and_sends_nothing(self, unit, air, capsys):
        assert self.doctor(unit) == 0
        assert f"ok   radio: serial {unit.serial}, 915.000 MHz, 2 MS/s" in capsys.readouterr().out
        assert not any(samples.any() for antenna, samples in air.history if antenna.gain_db > -89)

    def test_the_rehearsal_checks_its_three_radios(self, capsys):
        assert main(["doctor", str(ROOT / "deploy" / "lab-virtual.yaml")]) == 0
        printed = capsys.readouterr().out
        assert all(f"ok   {name}: hears" in printed for name in ("server", "alpha", "beta"))

    def test_each_antenna_is_examined(self, air, capsys):
        with VirtualPluto(air, "unit", channels=2) as unit:
            unit.faults.second_receiver_is_dead = True
            assert self.doctor(unit, "--set=channel.antennas=2") == 1
        printed = capsys.readouterr().out
        assert "ok   radio: antenna 1: hears" in printed
        assert "fail radio: antenna 2: Two captures are the same" in printed

    def test_a_backend_without_an_address_fails(self, capsys):
        assert main(["doctor", "--backend", "pluto"]) == 1
        assert "needs an address" in capsys.readouterr().out

    def test_faulty_captures_fail(self, unit, capsys):
        unit.faults.short_reads = 5
        assert self.doctor(unit) == 1
        assert "faulty: short" in capsys.readouterr().out

    def test_a_dead_receiver_fails(self, unit, capsys):
        unit.device.write("iio:device0 OUTPUT altvoltage0", "powerdown", "1")
        assert self.doctor(unit) == 1
        assert "off or stuck" in capsys.readouterr().out

    def test_a_loud_neighbour_is_noted(self, unit, air, capsys):
        air.play(Antenna("neighbour", CARRIER_HZ, RATE_HZ, 0.0), tone(50))
        assert self.doctor(unit) == 0
        assert "something is transmitting" in capsys.readouterr().out

    def test_the_burst_framing_fails(self, unit, capsys):
        assert self.doctor(unit, "--set", "radio.framing=burst") == 1
        assert "cannot start on time" in capsys.readouterr().out

    def test_one_radio_under_two_names_fails(self, unit, air, tmp_path, capsys):
        with VirtualPluto(air, "other") as other:
            lab = {
                "radio": {"backend": "pluto", "address": other.uri},
                "nodes": {"a": {"address": unit.uri}, "b": {"address": unit.uri}},
            }
            (tmp_path / "lab.yaml").write_text(yaml.safe_dump(lab))
            assert main(["doctor", str(tmp_path / "lab.yaml")]) == 1
        printed = capsys.readouterr().out
        assert "fail b: This is the same radio as a" in printed
        assert printed.count("fail") == 1

    def test_mute_reads_a_nodes_file(self, unit, air, tmp_path):
        unit.device.write(TX, "hardwaregain", "0")
        node = {"name": "a", "radio": {"backend": "pluto", "address": unit.uri}}
        (tmp_path / "node.yaml").write_text(yaml.safe_dump(node))
        assert main(["mute", str(tmp_path / "node.yaml")]) == 0
        assert not air.on_air

    def test_mute_goes_on_past_a_labs_dead_radio(self, unit, air, tmp_path, capsys):
        unit.device.write(TX, "hardwaregain", "0")
        with VirtualPluto(air, "gone") as gone:
            lab = {
                "radio": {"backend": "pluto", "address": gone.uri},
                "nodes": {"a": {"address": unit.uri}, "elsewhere": {}},
            }
        (tmp_path / "lab.yaml").write_text(yaml.safe_dump(lab))
        assert main(["mute", str(tmp_path / "lab.yaml")]) == 1
        assert not air.on_air
        assert gone.uri in capsys.readouterr().err

    def test_mute_fails_when_it_cannot_reach_the_radio(self, air, capsys):
        with VirtualPluto(air, "gone") as gone:
            pass
        assert main(["mute", "--backend", "pluto", "--address", gone.uri]) == 1
        printed = capsys.readouterr()
        assert ("muted" in printed.out, "Connection refused" in printed.err) == (False, True)


@pytest.mark.usrp
@pytest.mark.parametrize(
    ("has_pps", "setting", "status", "words"),
    [
        (True, "radio.time_source=external", 0, "sees the pulse per second"),
        (False, "radio.time_source=external", 1, "Check the PPS cable"),
        (True, "radio.sample_rate_hz=3e6", 1, "Set radio.sample_rate_hz to 2909091"),
    ],
)
def test_a_usrp_is_examined(air, monkeypatch, capsys, has_pps, setting, status, words):
    unit = VirtualUsrp(air, "unit")
    unit.clock.has_pps = has_pps
    monkeypatch.setattr("hardware.backends.load_uhd", lambda: unit.uhd)
    assert main(["doctor", "--backend", "usrp", "--address", "name=a", "--set", setting]) == status
    assert words in capsys.readouterr().out
    assert not air.history
