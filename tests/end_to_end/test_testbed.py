import json
import signal
from pathlib import Path

import numpy as np
import psutil
import pytest

from airmeans import load_run
from airmeans.cli import main
from tests.support.kills import saved_rounds
from tests.support.memory_lab import MemoryLab
from tests.support.programs import Lab, airmeans, sets
from tests.support.sweeps import wait_until

ENDLESS = ["testbed", "bench", "--devices=2", *sets(scheme="paper", rounds=20_000)]


def running_testbed(lab, folder):
    testbed = lab.start(*ENDLESS, "--out", folder)
    testbed.expect("Calibrating")
    children = psutil.Process(testbed.process.pid).children(recursive=True)
    assert len(children) == 4  # the air, two nodes, and the sweeper of their folder
    return testbed, children


def assert_gone(children):
    _, alive = psutil.wait_procs(children, timeout=30)
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in alive)


@pytest.mark.parametrize("framing", ["cyclic", "burst"])
def test_processes_cluster_a_file_just_as_the_same_parts_do_in_memory(tmp_path, framing):
    rng = np.random.default_rng(0)
    centres = np.array([[0, 0, 5], [40, 0, 5], [0, 40, 9.0]])
    points = centres[np.arange(300) % 3] + rng.normal(size=(300, 3))
    sites = rng.choice(["NA", "007", "../x"], 300)
    rows = [f"{site},{x},{y},{z}" for site, (x, y, z) in zip(sites, points, strict=True)]
    (tmp_path / "points.csv").write_text("\n".join(["site,x,y,z", *rows]))
    keys = sets(air__preset="lab", radio__framing=framing, rounds=80)
    done = airmeans(
        "testbed", "--data=points.csv", "--device-column=site", "--clusters=3", *keys, cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    run = load_run(tmp_path / "runs" / "points-1")
    assert run.inertia < 1.02 * ((points - centres[np.arange(300) % 3]) ** 2).sum()
    assert len(set(zip(run.labels, np.arange(300) % 3, strict=True))) == 3
    assert sorted(run.summary["radio"]["nodes"]) == ["../x", "007", "NA"]
    in_memory = MemoryLab(run.folder / "experiment.yaml").run(tmp_path / "memory")
    assert (in_memory.centroids == run.centroids).all()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_a_signal_finishes_the_folder_and_leaves_no_process(tmp_path, number):
    with Lab() as lab:
        testbed, children = running_testbed(lab, tmp_path)
        wait_until(lambda: saved_rounds(tmp_path))
        testbed.process.send_signal(number)
        assert testbed.wait() == 128 + number
    assert not any(child.is_running() for child in children)
    stopped = load_run(tmp_path)
    assert stopped.summary["status"] == "stopped"
    assert (tmp_path / "report.html").exists()
    more = stopped.summary["rounds"] + 5
    assert airmeans("testbed", "--resume", "--out", tmp_path, *sets(rounds=more)).returncode == 0
    assert load_run(tmp_path).rounds["round"].tolist() == list(range(1, more + 1))


def test_a_killed_testbed_leaves_no_process_and_no_points(tmp_path):
    with Lab() as lab:
        testbed, children = running_testbed(lab, tmp_path)
        node = next(child.cmdline() for child in children if "node" in child.cmdline())
        scratch = Path(node[node.index("node") + 1]).parent
        assert any(scratch.glob("*.npz"))
        testbed.kill()
    assert_gone(children)
    assert not scratch.exists()


@pytest.mark.slow
def test_the_death_of_the_air_ends_the_run_with_a_message(tmp_path):
    with Lab() as lab:
        testbed, children = running_testbed(lab, tmp_path)
        next(child for child in children if "air" in child.cmdline()).kill()
        assert testbed.wait() == 1
    assert "simulated air" in testbed.output
    assert_gone(children)


def test_a_node_that_cannot_start_is_named_with_its_reason(tmp_path):
    done = airmeans(
        "testbed", "bench", "--devices=1", *sets(radio__max_tx_gain_db=-95), cwd=tmp_path
    )
    assert done.returncode == 1
    assert "error: Node 'd1' ended" in done.stderr
    assert "gain ceiling" in done.stderr


@pytest.mark.slow
def test_calibrate_and_linktest_give_a_verdict(tmp_path, capsys):
    lab = ["--devices=3", *sets(air__preset="lab")]
    calibrated = airmeans("calibrate", *lab, "--out=cal", cwd=tmp_path)
    assert (calibrated.returncode, calibrated.stdout.splitlines()[-1]) == (0, "PASS")
    stored = sets(radio__calibration="cal/calibration.json")
    good = airmeans("linktest", *lab, *stored, "--out=good", cwd=tmp_path)
    assert (good.returncode, good.stdout.splitlines()[-1]) == (0, "PASS")
    assert "still holds for 3" in good.stderr
    assert json.loads((tmp_path / "good" / "linktest.json").read_text())["passed"]
    assert (tmp_path / "good" / "spectrum.png").read_bytes().startswith(b"\x89PNG")
    assert not (tmp_path / "good" / "recording").exists()
    (tmp_path / "points.csv").write_text("x,y\n" + "271.828,314.159\n1,2\n" * 9)
    keys = sets(radio__correct_frequency=False, data__file="points.csv", clusters=2)
    bad = airmeans("linktest", *lab, "--trials=3", *keys, "--out=bad", cwd=tmp_path)
    assert bad.returncode == 1
    assert "Frequency correction is off" in bad.stdout

    folder = tmp_path / "bad"  # it holds what replays the failure, and no data
    bench = json.loads((folder / "linktest.json").read_text())["bench"]
    assert all("numpy" in x["software"] for x in (bench["server"], *bench["nodes"].values()))
    assert "What else appeared" in (folder / "report.html").read_text()
    assert (folder / "recording" / "round-000003.sigmf-data").stat().st_size
    assert not any(b"271.828" in x.read_bytes() for x in folder.rglob("*") if x.is_file())
    assert main(["replay", str(folder)]) == 0
    *table, _ = capsys.readouterr().out.splitlines()
    assert len(table) == 5
    assert "\n".join(table) in bad.stdout
    (folder / "recording" / "tones.sigmf-data").write_bytes(bytes(8))
    assert main(["replay", str(folder)]) != 0
    assert "missing or damaged" in capsys.readouterr().err
