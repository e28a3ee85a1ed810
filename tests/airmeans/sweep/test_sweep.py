"""Grids, folders, tables and plots. test_sweep_processes.py has the clusters of real processes."""

import contextlib
import json
import shutil
import sys
from pathlib import Path

import filelock
import msgspec
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import airmeans
from airmeans.analysis import baselines
from airmeans.experiment.defaults import resolved
from airmeans.lab.runs import run_job
from airmeans.sweep import cluster, paper, runner, task
from airmeans.sweep.drawing import curves
from airmeans.sweep.folder import FIGURES, SweepFolder, read_record
from airmeans.sweep.grid import grid_from
from common.settings.experiment_file import dump_settings, load_settings
from tests.support.memory_lab import MemoryLab
from tests.support.plugins import JOB, TASKS, write_plugin
from tests.support.sweeps import finished, sweep, table

QUICK = ("bench", "--set", "rounds=5", "--seeds", 2)
SNRS = ("--grid", "channel.snr_db=0,inf")


@pytest.fixture(scope="module")
def client():
    from distributed import Client

    workers = {"processes": False, "n_workers": 1, "threads_per_worker": 2}
    local = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(**workers, **local, set_as_default=False) as client:
        yield client


@pytest.fixture(autouse=True)
def cluster_in_this_process(client, monkeypatch, tmp_path):
    monkeypatch.setattr(cluster, "connect", lambda *_: contextlib.nullcontext(client))
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def figures(request, monkeypatch):
    """Drawing takes most of a small sweep's time, so only tests that ask for `rendered` do it."""
    saved, save = [], Figure.savefig

    def note(figure, file, **options):
        if options["format"] == "png":
            saved.append(figure)
        if "rendered" in request.fixturenames:
            save(figure, file, dpi=30, **options)

    monkeypatch.setattr(Figure, "savefig", note)
    return saved


@pytest.fixture
def rendered():
    pass


@pytest.fixture
def data(tmp_path):
    points = np.random.default_rng(0).normal(size=(60, 2))
    rows = "".join(f"{x},{y},shop{n % 3}\n" for n, (x, y) in enumerate(points))
    (tmp_path / "shops.csv").write_text("x,y,shop\n" + rows)
    return tmp_path / "shops.csv"


def test_each_row_is_the_run_that_simulate_makes(tmp_path, figures, capsys):
    grid = (*SNRS, "--grid", "scheme=paper,adaptive", "--set", "seed=7")
    assert sweep(*QUICK, *grid, "--out", "out") == 0
    rows = table(tmp_path / "out")
    assert [(r["channel.snr_db"], r["scheme"], r["seed"]) for r in rows] == [
        (snr, scheme, seed)
        for snr in ("0", "inf")
        for scheme in ("paper", "adaptive")
        for seed in "78"
    ]
    for row in rows:
        changes = {key: row[key] for key in ("channel.snr_db", "scheme", "seed")}
        run = run_job(load_settings("bench", changes | {"rounds": 5}))
        assert (row["status"], float(row["inertia"])) == ("finished", run.inertia)
    inertias = np.array([float(row["inertia"]) for row in rows]).reshape(2, 2, 2)
    drawn = [line.get_ydata() for line in figures[0].axes[0].lines]
    np.testing.assert_allclose(drawn[::2], np.median(inertias, axis=2).T)
    np.testing.assert_allclose(drawn[1], np.median([float(r["pooled_inertia"]) for r in rows]))
    first, _, second, _ = (line.get_xdata() for line in figures[0].axes[0].lines)
    assert (first != second).all()
    printed = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["inf", "paper", "2", "5", f"{np.median(inertias[1, 0]):.6g}"] in [
        p[:5] for p in printed
    ]


def test_a_runs_own_experiment_takes_each_schemes_defaults(tmp_path):
    (tmp_path / "experiment.yaml").write_text(dump_settings(resolved(load_settings("bench"))))
    schemes = ("--grid", "scheme=paper,adaptive")
    assert sweep("experiment.yaml", *QUICK[1:], *schemes, "--out", "stored") == 0
    assert sweep(*QUICK, *schemes, "--out", "built-in") == 0
    assert table(tmp_path / "stored") == table(tmp_path / "built-in")


def test_files_are_dealt_and_started_as_simulate_does(tmp_path, data):
    (tmp_path / "start.csv").write_text("x,y\n0,0\n1,1\n")
    grid = (
        "--grid",
        "data.devices=2,4",
        "--grid",
        "data.columns=[x,y],[y,x]",
        "--grid",
        "seed=3,9",
    )
    assert (
        sweep("--data", data, "--init", "start.csv", "--set", "rounds=5", *grid, "--out", "o") == 0
    )
    rows = table(tmp_path / "o")
    assert len(rows) == 8
    for row in rows:
        changes = {"data.file": str(data), "init": "start.csv", "rounds": 5, "seed": row["seed"]}
        changes |= {
            "data.devices": row["data.devices"],
            "data.columns": json.loads(row["data.columns"]),
        }
        assert float(row["inertia"]) == run_job(load_settings(None, changes)).inertia


@pytest.mark.parametrize(
    ("axis", "values"),
    [
        (" channel.snr_db = -5, 1e1 ,2.5", [-5.0, 10.0, 2.5]),
        ("numerals={base: 3, digits: 1},{base: 5}", [{"base": 3, "digits": 1}, {"base": 5}]),
        ("data.device_column='a,b',it's,007", ["a,b", "it's", "007"]),
        ("data.standardize=true,false", [True, False]),
        ("update.learning_rate=null,0.5", [None, 0.5]),
    ],
)
def test_values_of_an_axis(axis, values):
    grid = grid_from(load_settings("bench"), [axis], 1)
    found = [point[axis.partition("=")[0].strip()] for point in grid.points]
    assert json.dumps(found).replace('"', "") == json.dumps(values).replace('"', "")
    assert len({repr(grid.settings_at(place)) for place in range(len(values))}) == len(values)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("bench --grid channel.snr=1,2", "Did you mean channel.snr_db"),
        ("bench --grid channel.snr_db", "not of the form"),
        ("bench --grid channel.snr_db=1,,2", "not of the form"),
        ("bench --grid channel.snr_db=10,10.0", "twice"),
        ("bench --grid rounds=1 --grid rounds=2", "twice"),
        ("bench --grid numerals.base=3,4", "numerals.base cannot be 4"),
        ("bench --grid clusters=2,5000", "With clusters=5000: "),
        ("bench --grid numerals.base=3,1001 --grid numerals.digits=1,9", "numerals.digits"),
        ("bench --grid data.file=nowhere.csv", "nowhere.csv"),
        ("bench --grid seed=1,2 --seeds 2", "exclude each other"),
        ("bench --seeds 0", "--seeds cannot be 0"),
        ("bench --seeds 1000000000000", "limits"),
        ("bench --set seed=9223372036854775806", "seed"),
        ("bench --workers 0", "--workers cannot be 0"),
        ("bench --scheduler=", "--scheduler is empty"),
        ("--seeds 1", "names no data"),
        ("--resume", "no sweep to resume"),
        ("bench --fidelity testbed --workers 2", "one run at a time"),
        ("bench --fidelity testbed --grid channel.model=awgn,exact", "With channel.model=exact"),
        ("--set job=sums --grid jobs.sums.repeat=1,2", "Did you mean jobs.sums.repeats"),
        ("paper --fidelity testbed --set data.devices=5", "chooses data.devices itself"),
        ("paper --grid rounds=1,2", "its own grid"),
        ("paper --set channel.snr_db=20", "chooses channel.snr_db itself"),
        ("paper --clusters 5", "chooses clusters itself"),
    ],
)
def test_a_bad_sweep_is_refused_before_it_starts(arguments, message, tmp_path, capsys):
    assert sweep(*arguments.split(), "--out", "out") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_missing_dask_names_the_cure(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert sweep(*QUICK) == 1
    assert "airmeans[sweep]" in capsys.readouterr().err


def test_warnings_of_runs_are_shown_once(capsys):
    starved = ("--set", "scheme=paper", "--set", "update.min_cluster_size=9999")
    assert sweep(*QUICK, *starved, "--grid", "radio.periods=8,16") == 0
    said = capsys.readouterr().err
    assert said.count("No cluster has 9999 points") == 1
    assert said.count('ignores "radio.periods"') == 1


def test_a_failed_run_spares_the_others_and_is_tried_again(tmp_path, capsys):
    def failing(settings, **inputs):
        if settings.seed == 1:
            raise MemoryError("no room")
        return run_job(settings, **inputs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(task, "run_job", failing)
        assert sweep(*QUICK, *SNRS, "--out", "out") == 1
    said = capsys.readouterr().err
    assert "The run with channel.snr_db=inf, seed=1 failed" in said
    assert "2 of 4 runs failed" in said
    outcomes = [(row["status"], row["error"]) for row in table(tmp_path / "out")]
    assert outcomes == 2 * [("finished", ""), ("failed", "MemoryError: no room")]
    assert sweep("--out", "out", "--resume") == 0
    assert {row["status"] for row in table(tmp_path / "out")} == {"finished"}


def test_a_worker_of_another_release_is_refused(monkeypatch, capsys):
    monkeypatch.setattr("airmeans.sweep.cluster.__version__", "0.0.1")
    assert sweep(*QUICK) == 1
    assert "Install the same airmeans" in capsys.readouterr().err


def test_resume_adds_seeds_and_redoes_only_what_is_damaged(tmp_path):
    out = tmp_path / "out"
    assert sweep(*QUICK, *SNRS, "--out", out) == 0
    (out / "finished" / "point2-seed1.json").write_bytes(b'{"format_ver')
    before = finished(out)
    assert sweep("--out", out, "--resume", "--seeds", 3) == 0
    assert [name for name, stamp in finished(out).items() if before.get(name, stamp) != stamp] == [
        "point2-seed1.json"
    ]
    assert sweep(*QUICK, *SNRS, "--seeds", 3, "--out", "whole") == 0
    assert table(out) == table(tmp_path / "whole")


def test_an_earlier_sweep_is_kept_unless_overwritten(tmp_path, data, capsys):
    out = tmp_path / "out"
    first = (*QUICK, "--data", data, "--out", out)
    assert sweep(*first, *SNRS) == 0
    (out / "notes.txt").write_text("mine")

    def content():
        return {file: file.read_bytes() for file in out.rglob("[!.]*.*")}

    def refused(message, *arguments):
        return sweep(*first, *arguments) == 2 and message in capsys.readouterr().err

    before = content()
    assert refused("already holds", *SNRS)
    assert refused("rounds was 5, and is now 6", *SNRS, "--resume", "--set", "rounds=6")
    assert refused("another grid", "--grid", "channel.snr_db=inf,0", "--resume")
    assert refused("seed 1 is now left out", *SNRS, "--resume", "--seeds", 1)
    with filelock.FileLock(out / ".lock"):
        assert refused("Another sweep", *SNRS, "--overwrite")
    data.write_text(data.read_text() + "1,1,shop0\n")
    assert refused("shops.csv has changed", *SNRS, "--resume")
    assert content() == before

    assert sweep(*first, "--overwrite", "--seeds", 1) == 0
    assert list(finished(out)) == ["point1-seed0.json"]
    assert not (out / "final.png").exists()
    assert (out / "notes.txt").read_text() == "mine"


def test_users_text_stays_text(tmp_path, data, figures, rendered):
    names = ["=1+1", "$\\frac$", "_店"]
    lines = data.read_text().splitlines()
    data.write_text("\n".join([",".join([lines[0], *names]), *(f"{n},a,b,c" for n in lines[1:])]))
    grid = ("--grid", "data.device_column=" + ",".join(names))
    assert sweep(*QUICK, "--data", data, "--columns", "x,y", *grid, "--out", "out") == 0
    cells = [row["data.device_column"] for row in table(tmp_path / "out")]
    assert cells[::2] == ["'=1+1", *names[1:]]
    assert len(figures) == 2
    for figure in figures:
        assert set(names) <= {text.get_text().strip() for text in figure.findobj(Text)}
    assert (tmp_path / "out" / "final.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "out" / "convergence.pdf").read_bytes().startswith(b"%PDF")


def test_a_run_that_stopped_early_keeps_its_last_value():
    def result(*inertia):
        return task.Result(1, {}, [], list(range(1, len(inertia) + 1)), list(inertia), [], [])

    rounds, by_seed = curves([result(9, 8), result(7, 6, 5)], "inertia")
    assert (rounds.tolist(), by_seed.tolist()) == ([1, 2, 3], [[9, 8, 8], [7, 6, 5]])


@pytest.mark.parametrize("name", ["sweep-2", "sweep-3"])
def test_a_stored_sweep_takes_more_seeds(tmp_path, name):
    out = shutil.copytree(Path(__file__).parents[2] / "formats" / name, tmp_path / "out")
    before = table(out)
    assert sweep("--out", out, "--resume", "--seeds", 2) == 0
    assert table(out)[::2] == [{"air_total": "", "digital_total": ""} | row for row in before]


def test_any_job_is_swept_by_its_own_metrics(tmp_path, figures, capsys):
    keys = ("--set=job=sums", "--set=rounds=40", "--set=channel.model=selective", "--seeds=2")
    assert sweep(*keys, "--grid=jobs.sums.repeats=1,16", "--out", tmp_path / "out") == 0
    errors = [float(row["rms_error"]) for row in table(tmp_path / "out")]
    assert np.mean(errors[:2]) / np.mean(errors[2:]) == pytest.approx(4, rel=0.15)
    assert [figure.axes[0].get_ylabel() for figure in figures] == [
        "final rms_error",
        "rms_error",
        "final gain",
        "gain",
    ]
    assert "rms_error" in capsys.readouterr().out


def test_a_metric_that_is_seldom_logged_or_named_like_a_column_is_kept(tmp_path, figures):
    plugin = write_plugin(tmp_path / "mine.py", TASKS + JOB)
    keys = ("--set=job=average", "--set=rounds=2500", "--set=jobs.average.every=999", "--seeds=1")
    assert sweep("bench", f"--plugin={plugin}", *keys, "--out", tmp_path / "out") == 0
    (row,) = table(tmp_path / "out")
    assert (row["loss"], row["metrics.loss"]) == ("", "1998.0")
    assert figures[0].axes[0].lines[0].get_xdata().tolist() == [999, 1998]


def test_the_bench_takes_one_run_at_a_time_and_keeps_its_folder(tmp_path, capsys):
    keys = ("--set=job=sums", "--set=rounds=6", "--devices=1", "--seeds=1", "--fidelity=testbed")
    out = tmp_path / "out"
    assert sweep(*keys, "--grid=channel.snr_db=0,20", "--out", out) == 0
    noisy, clean = (float(row["rms_error"]) for row in table(out))
    assert noisy > 5 * clean  # a lone device's error is the noise's alone
    for name, error in (("point1-seed0", noisy), ("point2-seed0", clean)):
        run = airmeans.load_run(out / "testbed" / name)
        assert (run.summary["fidelity"], run.rounds["rms_error"][-1]) == ("testbed", error)
        assert "Calibrating" in (run.folder / "events.log").read_text()
    assert sweep("--out", out, "--resume", "--fidelity=simulate") == 2
    assert "was made with --fidelity testbed" in capsys.readouterr().err
    assert sweep(*QUICK, "--out", out, "--overwrite") == 0
    assert not [*(out / "testbed").iterdir(), *(out / "metrics").iterdir()]


def test_the_first_stored_format_still_opens(tmp_path, capsys):
    out = shutil.copytree(Path(__file__).parents[2] / "formats" / "sweep-1", tmp_path / "out")
    (stored,) = SweepFolder(out, read_record(out).grid).results_at(0)
    assert stored.round == [1, 2, 3]
    assert sweep("--out", out, "--resume") == 0
    assert "1 of 2 runs to do" in capsys.readouterr().err
    assert float(table(out)[0]["inertia"]) == stored.summary["inertia"]

    record = json.loads((out / "sweep.json").read_text())
    (out / "sweep.json").write_text(json.dumps(record | {"format_version": 3, "grid": None}))
    assert sweep("--out", out, "--resume") == 2
    assert "Upgrade airmeans" in capsys.readouterr().err


def test_paper_draws_every_figure_from_its_runs(tmp_path, figures, monkeypatch):
    monkeypatch.setattr(paper, "pooled_inertia", lambda *_: 1000.0)
    monkeypatch.setattr(baselines, "_MAX_WORK", 0)  # the figures show no digital rival
    assert sweep("paper", "--set", "rounds=3", "--seeds", 1, "--out", "out") == 0
    out = tmp_path / "out"
    for kind in ("png", "pdf"):
        assert {file.stem for file in out.glob(f"*.{kind}")} == set(FIGURES[2:])
    runs, medians = table(out), table(out, "medians.csv")
    assert len(runs) == 2 * (1 + 3 * 2 * 6) + 3 * 2
    for run, median in zip(runs, medians, strict=True):
        assert float(median["inertia_over_pooled"]) == float(run["inertia"]) / 1000

    changes = {"rounds": 3, "channel.model": "flat", "numerals.base": 3, "numerals.digits": 2}
    expected = run_job(load_settings("mall", changes | {"update.min_cluster_size": 5}))
    loss = next(
        figure for figure in figures if figure.texts and figure.texts[0].get_text().endswith(" = 5")
    )
    panel = next(axes for axes in loss.axes if axes.get_title() == "Flat fading, 20 dB")
    line = next(line for line in panel.lines if line.get_label() == "β = 3, D = 2")
    np.testing.assert_array_equal(line.get_ydata(), expected.rounds["loss"])

    at_100_devices = [np.interp(100, *line.get_data()) for line in figures[-1].axes[0].lines]
    np.testing.assert_allclose(at_100_devices[:4], [48_000, 32_000, 18_160, 2000])


def test_paper_marks_the_runs_on_the_bench(tmp_path, figures, monkeypatch):
    monkeypatch.setattr(paper, "pooled_inertia", lambda *_: 1000.0)
    monkeypatch.setattr(baselines, "_MAX_WORK", 0)  # the figures show no digital rival
    monkeypatch.setattr(runner, "run_job", in_memory)
    keys = ("--set", "rounds=2", "--set", "nodes=[a,b]", "--seeds", 1, "--workers", 1)
    assert sweep("paper", "--fidelity", "testbed", *keys, "--out", "out") == 0
    rows = table(tmp_path / "out")
    assert {row["devices"] for row in rows} == {"100"}
    on_bench = [row for row in rows if row["radio.backend"] == "loopback"]
    assert len(on_bench) == 13
    run = airmeans.load_run(tmp_path / "out" / "testbed" / f"point{len(rows) - 12}-seed0")
    loss = next(x for x in figures if x.texts and x.texts[0].get_text().endswith(" = 0"))
    (dots,) = (line for line in loss.axes[0].lines if "radios" in line.get_label())
    assert dots.get_label() == "Dots: on 2 radios, in simulated air"
    assert dots.get_ydata()[-1] == run.rounds["loss"][-1]


def in_memory(settings, fidelity, *, folder, **_):
    """A bench without the seconds that its processes take to start."""
    return MemoryLab(msgspec.to_builtins(settings)).run(folder.path)
