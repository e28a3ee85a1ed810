import os
import pty
import subprocess
import sys
from pathlib import Path

import pytest

from airmeans import load_run
from airmeans.cli import main
from airmeans.cli.parser import COMMANDS
from tests.support.programs import AIRMEANS, ENVIRONMENT, airmeans, sets

HEAVY = {"numpy", "scipy", "numba", "pandas", "matplotlib", "sklearn", "dask", "distributed"}


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)


def modules_after(code):
    done = python(f"import sys\n{code}\nprint(*sys.modules)")
    assert done.returncode == 0, done.stderr
    return set(done.stdout.split())


def test_help_loads_no_numerical_library():
    assert not HEAVY & modules_after("from airmeans.cli import main; main([])")


def test_a_node_loads_only_numpy():
    assert HEAVY & modules_after("import airmeans.cli, edge_node.main") == {"numpy"}


@pytest.mark.parametrize("command", COMMANDS)
def test_each_commands_help_has_an_example(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"airmeans {command}" in capsys.readouterr().out.partition("example:")[2]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("simulate", "--data"),
        ("simulate nothing.yaml", "nothing.yaml"),
        ("simulate bench --set round=5", "rounds"),
        ("simulate bench --set numerals.base=4", "numerals.base"),
        ("simulate bench --columns x,z", "'z'"),
        ("simulate bench --resume", "--out"),
        ("simulate bench --clusters 0", "clusters"),
        ("testbed bench --set channel.model=exact", "airmeans simulate"),
        ("testbed bench --devices 500", "radio.fft_size"),
        ("testbed bench --set radio.backend=pluto", "radio.carrier_hz"),
        ("testbed bench --set radio.backend=pluto --set radio.carrier_hz=915e6", "radio.address"),
        ("testbed bench --set radio.backend=virtual-pluto --set radio.framing=burst", "on time"),
        ("server --clusters 3", "--devices"),
        ("node", "--name"),
        ("node --name a --backend pluto", "--carrier"),
        ("node --name a --set radio.gain=3", "radio.gain"),
        ("replay .", "not a run folder"),
        ("report .", "not a run folder"),
        ("linktest --trials 0", "--trials"),
        ("init --nodes a,a", "doubled"),
    ],
)
def test_bad_input_names_its_cause(arguments, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(arguments.split()) == 2
    error = capsys.readouterr().err
    assert "error: " in error
    assert words in error


def test_the_stored_experiment_repeats_the_run_and_its_centroids_start_another(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    for _ in range(2):
        assert main(["simulate", "bench", "--set=rounds=20", "--devices=3"]) == 0
    assert main(["simulate", "runs/bench-2/experiment.yaml", "--out=again"]) == 0
    first = load_run("runs/bench-1")
    assert (load_run("again").centroids == first.centroids).all()
    assert (
        main(["simulate", "bench", "--set=rounds=1", "--init=again/centroids.csv", "--out=next"])
        == 0
    )
    assert load_run("next").rounds["inertia"][0] == pytest.approx(first.inertia, rel=1e-12)


def test_a_users_common_py_does_not_disturb_the_commands_and_is_named_on_import(tmp_path):
    for name in ("common", "hardware"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the wrong module ran')")
    script = Path(sys.executable).with_name("airmeans")
    command = [script, "testbed", "bench", "--devices=1", "--set=rounds=2"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0
    imported = python("import airmeans", cwd=tmp_path)
    assert f"{tmp_path / 'common.py'} hides the package 'common'" in imported.stderr


@pytest.mark.slow
def test_a_terminal_gets_a_live_table_and_a_pipe_gets_lines(tmp_path):
    arguments = ["testbed", "bench", *sets(nodes="['[red]a', b]", rounds=100, scheme="paper")]
    piped = airmeans(*arguments, cwd=tmp_path)
    assert "\x1b" not in piped.stderr
    assert "round 50/100  inertia" in piped.stderr
    screen, terminal = pty.openpty()
    environment = ENVIRONMENT | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen(
        [*AIRMEANS, *arguments], cwd=tmp_path, env=environment, stderr=terminal
    ) as program:
        os.close(terminal)
        shown = b""
        with open(screen, "rb", buffering=0) as file, pytest.raises(OSError, match="Errno 5"):  # noqa: PT012
            while True:
                shown += file.read(4096)
    assert program.returncode == 0
    assert all(text in shown for text in (b"\x1b[", b"offset, ppm", b" [red]a ", b"on air"))


def test_labels_never_replace_a_nodes_data(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("own.csv").write_text("x\n1\n")
    assert main(["node", "--name=a", "--data=./own.csv", "--labels=own.csv"]) == 2
    assert "--labels" in capsys.readouterr().err
