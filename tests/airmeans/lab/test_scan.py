import csv

import pytest
from sigmf import sigmffile

from airmeans.cli import main
from hardware.air.simulated_air import SimulatedAir
from tests.support.memory_lab import MemoryLab


def test_scan_finds_the_quiet_carrier_without_transmitting(tmp_path, capsys, monkeypatch):
    monkeypatch.delattr(SimulatedAir, "play")
    busy = ["--set=air.preset=busy", "--set=radio.carrier_hz=2.44GHz", "--seconds=0.4", "--save"]
    assert main(["scan", "--from=2428 MHz", "--to=2.4328e9", *busy, f"--out={tmp_path}"]) == 0
    assert "radio.carrier_hz=2428.8MHz" in capsys.readouterr().out
    quiet, _, wifi = csv.DictReader((tmp_path / "scan.csv").read_text().splitlines())
    assert float(quiet["duty"]) < 0.01
    assert float(wifi["duty"]) == pytest.approx(0.19, abs=0.08)
    assert float(wifi["loudest_db"]) == pytest.approx(30, abs=1)
    assert float(wifi["noise_db"]) < 1
    assert (tmp_path / "scan.png").stat().st_size > 10_000

    saved = tmp_path / "carrier-2432000kHz.sigmf-meta"
    sigmffile.fromfile(saved).validate()
    second = sigmffile.fromfile(saved).get_captures()[1]
    assert second["core:global_index"] > second["core:sample_start"]
    monkeypatch.undo()
    run = MemoryLab("bench", {"air.interference": saved, "rounds": 10}).run(tmp_path / "run")
    assert run.summary["radio"]["pages_with_packets_cut"] > 3


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--from=915"], "not a frequency"),
        (["--from=1MHz", "--to=6GHz"], "the limit is 500"),
        (["--from=915MHz", "--seconds=nan"], "--seconds"),
        (["--from=915MHz", "--backend=pluto"], "explicit address"),
    ],
)
def test_bad_requests_are_refused(tmp_path, capsys, flags, words):
    assert main(["scan", *flags, f"--out={tmp_path / 'out'}"]) == 2
    assert words in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
