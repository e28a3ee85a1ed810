"""Code is loaded where its user names it, and nowhere else."""

import os
import subprocess
import sys

import pytest

import airmeans
from common.plugins.loading import load_plugins
from tests.support.plugins import EXAMPLES, write_plugin
from tests.support.programs import AIRMEANS, ENVIRONMENT
from tests.support.programs import airmeans as command

TRAP = "open('sprung', 'w')\n"


def test_no_experiment_or_run_folder_loads_what_it_names(tmp_path):
    scheme = [f"--plugin={EXAMPLES}/own_scheme.py", "--set=scheme=votes", "--set=rounds=3"]
    assert command("simulate", "bench", *scheme, "--out=run", cwd=tmp_path).returncode == 0
    for folder in (tmp_path, tmp_path / "run"):
        (folder / "votes.py").write_text(TRAP)
        (folder / "own_scheme.py").write_text(TRAP)
    assert command("report", "run", cwd=tmp_path).returncode == 0
    for words in (
        ["simulate", "--resume", "--out=run"],
        ["simulate", "run/experiment.yaml"],
        ["doctor", "--backend=votes", "--address=x"],
    ):
        done = command(*words, cwd=tmp_path)
        assert done.returncode
        assert "--plugin" in done.stderr + done.stdout
    (tmp_path / "named.yaml").write_text("plugins: [votes.py]\n")
    assert "not a setting" in command("simulate", "named.yaml", cwd=tmp_path).stderr
    assert not list(tmp_path.rglob("sprung"))


def test_an_installed_plug_in_loads_by_itself_and_a_broken_one_stops_nothing(tmp_path):
    (info := tmp_path / "mine-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[airmeans.plugins]\nbad = broken\ngood = own_scheme\n")
    (tmp_path / "broken.py").write_text("1 / 0\n")
    done = subprocess.run(
        [*AIRMEANS, "simulate", "bench", "--set=scheme=votes", "--set=rounds=2"],
        env=ENVIRONMENT | {"PYTHONPATH": f"{tmp_path}{os.pathsep}{EXAMPLES}"},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "plug-in 'bad' raised ZeroDivisionError" in done.stderr


def test_a_module_beside_the_script_reaches_the_testbeds_nodes(tmp_path):
    (tmp_path / "pkg").mkdir()
    (tmp_path / "pkg" / "__init__.py").write_text("VALUE = 0.5\n")
    body = "from pkg import VALUE\nairmeans.register_task('t', lambda node, sent: [VALUE])"
    write_plugin(tmp_path / "pkg" / "tasks.py", body)
    (tmp_path / "script.py").write_text(
        "import airmeans\n"
        "air = airmeans.open_air(task='t', plugins='pkg.tasks', fidelity='testbed', nodes=['a'])\n"
        "print(air.sum(1, 1, repeats=50).total.round(1))\n"  # and it is never closed
    )
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "[0.5]\n", "")


def test_an_edited_file_is_loaded_again(tmp_path):
    for value in (1, 2):
        body = f"airmeans.register_task('edited', lambda node, sent: [{value}])"
        keys = {"plugins": [write_plugin(tmp_path / "a.py", body)], "channel": {"model": "exact"}}
        with airmeans.open_air("bench", task="edited", **keys) as air:
            assert air.sum(1, 9).total == pytest.approx([5 * value])


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("def f(:", "raised SyntaxError"),
        ("import no_such_module", "raised ModuleNotFoundError"),
        ("raise SystemExit(3)", "raised SystemExit"),
        ("airmeans.register_encoding('vote', object())", "not an object with tones"),
        ("airmeans.register_scheme('x', dict)", "not a subclass"),
        ("airmeans.register_radio('pluto', print)", "is built in"),
        ("airmeans.register_task('a b', print)", "cannot be the name"),
        ("airmeans.open_air(task='t', plugins=[__file__])", "__main__"),
    ],
)
def test_a_plug_in_that_cannot_load_is_named(tmp_path, body, words):
    with pytest.raises(airmeans.AirmeansError, match=f"(?s)plug-in bad.py.*{words}"):
        load_plugins([write_plugin(tmp_path / "bad.py", body)])


@pytest.mark.parametrize(("name", "words"), [("gone.py", "does not exist"), ("gone.x", "neither")])
def test_a_missing_plug_in_is_bad_input(tmp_path, name, words):
    done = command("simulate", "bench", "--plugin", name, cwd=tmp_path)
    assert (done.returncode, words in done.stderr) == (2, True)


def test_a_file_that_a_plug_in_leaves_open_is_flushed_at_exit(tmp_path):
    code = "notes = open('notes.txt', 'w')\ndef note(): notes.write('kept')\nnote()\n"
    (tmp_path / "mine.py").write_text(code)
    assert command("init", "lab", "--nodes=a", "--plugin=mine.py", cwd=tmp_path).returncode == 0
    assert (tmp_path / "notes.txt").read_text() == "kept"
