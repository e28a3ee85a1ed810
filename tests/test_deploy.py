import os
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

from airmeans.cli.parser import build_parser

UNITS = sorted((Path(__file__).parent.parent / "deploy").glob("*.service"))


@pytest.mark.parametrize("unit", UNITS, ids=lambda unit: unit.name)
def test_systemd_accepts_the_unit(unit, tmp_path):
    if not shutil.which("systemd-analyze"):
        (pytest.fail if os.environ.get("AIRMEANS_FULL_CHECK") else pytest.skip)(
            "needs systemd-analyze"
        )
    instance = shutil.copy(unit, tmp_path / unit.name.replace("@", "@alpha"))
    verdict = subprocess.run(
        ["systemd-analyze", "verify", instance], capture_output=True, text=True
    )
    assert verdict.returncode == 0, verdict.stderr
    assert "airmeans" not in verdict.stderr


@pytest.mark.parametrize("unit", UNITS, ids=lambda unit: unit.name)
def test_the_unit_runs_real_commands_and_mutes_on_stop(unit):
    lines = [
        line.split("=", 1) for line in unit.read_text().splitlines() if line.startswith("Exec")
    ]
    commands = {
        key: build_parser().parse_args(shlex.split(line)[2:]).command for key, line in lines
    }
    assert commands["ExecStart"] in unit.name
    assert commands["ExecStopPost"] == "mute"
