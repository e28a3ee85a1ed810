"""Run the tests that are meant for real radios, just as a lab would, on virtual ones."""

import contextlib
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from airmeans.cli import main
from common.settings.experiment_file import load_settings
from hardware.pluto.emulator import VirtualPluto
from tests.support.radios import WatchedAir

ROOT = Path(__file__).parents[2]


def example(name):
    lab = yaml.safe_load((ROOT / "deploy" / name).read_text())
    lab["radio"]["carrier_hz"] = 915e6
    return lab


def run_lab_tests(lab, folder, *selection):
    (folder / "lab.yaml").write_text(yaml.safe_dump(lab))
    options = [f"--lab={folder / 'lab.yaml'}", f"--basetemp={folder / 'tmp'}", "-m", "lab"]
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *options, *selection],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert "skipped" not in result.stdout


@pytest.mark.pluto
@pytest.mark.slow
def test_the_example_pluto_lab_passes_under_its_ceiling_and_ends_silent(tmp_path):
    air, lab = WatchedAir(preset="lab", interferer_probability=0), example("lab-pluto.yaml")
    lab["nodes"]["beta"]["max_tx_gain_db"] = -20
    with contextlib.ExitStack() as stack:
        for name, radio in {"hub": lab["radio"], **lab["nodes"]}.items():
            radio["address"] = stack.enter_context(VirtualPluto(air, name)).uri
        files = "tests/airmeans/lab/test_radiotest.py", "tests/hil/test_over_the_air.py"
        run_lab_tests(lab, tmp_path, *files)
        assert not any(samples.any() for _, samples in air.on_air.values())
        assert set(air.on_air) <= {"hub"}  # its LO leaks, as it did before
    sent = [antenna for antenna, samples in air.history if samples.any()]
    loudest_db = {
        name: max(antenna.gain_db for antenna in sent if antenna.name == name)
        for name in ("hub", "alpha", "beta")
    }
    assert loudest_db == {"hub": -89.75, "alpha": -10, "beta": -20}


@pytest.mark.usrp
@pytest.mark.parametrize("framing", ["burst", "cyclic"])
def test_the_example_usrp_lab_passes_on_stand_ins(tmp_path, framing):
    lab = example("lab-usrp.yaml")
    lab["nodes"] = {name: {} for name in lab["nodes"]}
    lab["radio"] |= {"backend": "virtual-usrp", "address": None, "lead_s": 0.2}
    if framing == "cyclic":
        lab["air"] = {"preset": "lab"}
        for key in ("framing", "clock_source", "time_source"):
            del lab["radio"][key]
    run_lab_tests(lab, tmp_path, "tests/hil/test_over_the_air.py", "-k", "experiment")


@pytest.mark.parametrize("name", ["lab-pluto.yaml", "lab-usrp.yaml", "lab-soapy.yaml"])
def test_an_example_for_real_radios_names_no_frequency_for_the_user(name):
    assert load_settings(ROOT / "deploy" / name).radio.carrier_hz is None


@pytest.mark.parametrize("name", ["lab-pluto.yaml", "lab-usrp.yaml", "lab-virtual.yaml"])
def test_each_example_can_be_simulated(name, tmp_path):
    arguments = [str(ROOT / "deploy" / name), "--set", "rounds=2", "--out", str(tmp_path / "run")]
    assert main(["simulate", *arguments]) == 0
