"""The examples run as their first lines say."""

import re
import shutil
import subprocess
import sys

import pytest

from airmeans import load_run
from tests.support.plugins import EXAMPLES
from tests.support.programs import ENVIRONMENT, airmeans


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(EXAMPLES, tmp_path / "examples")


def python(folder, *arguments):
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, cwd=folder, env=ENVIRONMENT, text=True)


@pytest.mark.slow
def test_digits_are_learnt_through_the_testbed_nearly_as_with_exact_sums(folder):
    said = python(folder, "digits.py", "testbed", "--two-classes")
    over_air, exact = map(float, re.findall(r"([\d.]+)%", said))
    assert exact > 93
    assert over_air > exact - 1.5
    assert len((folder / "digits.py").read_text().splitlines()) < 60


def test_own_encoding(folder):
    errors = dict(re.findall(r"(\S+) +RMS error (.*)", python(folder, "own_encoding.py")))
    assert float(errors["three-level"]) == pytest.approx(float(errors["two-tone"]), rel=0.1)
    flags = ["--plugin=own_encoding.py", "--encoding=three-level", "--devices=2"]
    assert airmeans("linktest", *flags, cwd=folder).stdout.endswith("PASS\n")


@pytest.mark.slow
def test_own_scheme(folder):
    flags = ["--plugin=own_scheme.py", "--set=scheme=votes", "--out=run"]
    assert airmeans("testbed", "bench", *flags, cwd=folder).returncode == 0
    run = load_run(folder / "run")
    assert run.inertia < 0.25 * run.rounds["inertia"][0]


@pytest.mark.slow
def test_own_radio(folder):
    for command in (["doctor"], ["radiotest"], ["testbed", "--out=run"], ["mute"]):
        done = airmeans(*command, "own_radio.yaml", "--plugin=own_radio.py", cwd=folder)
        assert done.returncode == 0, done.stdout + done.stderr
        assert not list(folder.glob("folder-air/*"))  # nothing is left on the air
    assert load_run(folder / "run").inertia < 46_000
