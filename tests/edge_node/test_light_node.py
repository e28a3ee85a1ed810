"""A node with no packages but those of deploy/node-requirements.txt."""

import os
import tomllib
from pathlib import Path
from unittest import mock

import numpy as np
import openpyxl
import polars as pl
import pytest
from scipy.io import savemat

from airmeans import load_run
from common.reading.text.delimited import NODE_BULK_CELLS
from hardware.pluto.emulator import VirtualPluto
from tests.support import programs
from tests.support.programs import Lab, free_endpoint, sets
from tests.support.radios import WatchedAir

ROOT = Path(__file__).parents[2]
LIGHT = ROOT / ".venv-node"
CURE = (
    "python3 -m venv .venv-node && .venv-node/bin/pip install -r deploy/node-requirements.txt "
    "&& .venv-node/bin/pip install --no-deps ."
)


@pytest.fixture
def light():
    """Programs that start within this context run in the light environment."""
    is_full_check = os.environ.get("AIRMEANS_FULL_CHECK")
    if not (LIGHT / "bin/airmeans").exists():
        (pytest.fail if is_full_check else pytest.skip)(f"needs a light node: {CURE}")
    # Outside CI, the copy of airmeans that is installed there may be older than the checkout.
    source = "" if is_full_check else ROOT
    command = ["env", f"PYTHONPATH={source}", str(LIGHT / "bin/airmeans")]
    return mock.patch.object(programs, "AIRMEANS", command)


@pytest.fixture
def lab():
    with Lab() as lab:
        yield lab


def test_its_requirements_have_the_projects_own_bounds():
    lines = (ROOT / "deploy/node-requirements.txt").read_text().splitlines()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert {line for line in lines if not line.startswith("#")} < set(project["dependencies"])


@pytest.mark.usefixtures("light")
def test_it_takes_at_most_150_mb_with_pip():
    assert (LIGHT / "bin/pip").exists()
    assert sum(512 * path.lstat().st_blocks for path in LIGHT.rglob("*")) <= 150e6


def test_on_a_large_file_it_gives_the_results_of_a_full_install(light, lab, tmp_path):
    # Unused columns take the file past polars' threshold, and the rows take the step past numba's.
    rows, rng, data = 100_000, np.random.default_rng(0), tmp_path / "large.csv"
    points = rng.normal(size=(rows, 4)) + 6 * rng.integers(2, size=(rows, 4))
    unused = [pl.lit(0).alias(f"unused{n}") for n in range(NODE_BULK_CELLS // rows)]
    pl.DataFrame(points, schema=list("abcd")).with_columns(unused).write_csv(data)

    def start_node(name):
        files = "--data", data, "--labels", tmp_path / f"{name}.csv"
        return lab.start_node("--name=a", "--columns=a,b,c,d", *files)

    def start_server(name):
        keys = sets(rounds=12, network__deadline_s=60)  # numba may have to compile first
        return lab.start_server("--devices=1", "--clusters=4", *keys, "--out", tmp_path / name)

    lab.start_air()
    started = [start_node("full"), start_server("full")]
    lab.start_air()
    with light:
        started.append(start_node("light"))
    started.append(start_server("light"))
    assert [program.wait() for program in started] == [0] * 4
    full, own = (load_run(tmp_path / name) for name in ("full", "light"))
    np.testing.assert_array_equal(own.centroids, full.centroids)
    np.testing.assert_array_equal(own.rounds["inertia"], full.rounds["inertia"])
    assert (tmp_path / "light.csv").read_bytes() == (tmp_path / "full.csv").read_bytes()


@pytest.mark.parametrize(
    ("name", "save", "package"),
    [
        ("a.parquet", lambda path: pl.DataFrame({"x": [1, 2]}).write_parquet(path), "polars"),
        ("a.xlsx", lambda path: openpyxl.Workbook().save(path), "openpyxl"),
        ("a.mat", lambda path: savemat(path, {"points": np.eye(2)}), "scipy"),
    ],
)
def test_a_file_that_needs_more_names_the_package(light, tmp_path, name, save, package):
    save(tmp_path / name)
    addresses = f"--server={free_endpoint()}", f"--address={free_endpoint()}"
    with light:
        done = programs.airmeans("node", "--name=a", "--data", name, *addresses, cwd=tmp_path)
    assert done.returncode == 2
    assert f"Reading {name} needs the package {package}" in done.stderr
    assert f"pip install {package}" in done.stderr


def test_a_private_run_names_the_package_at_both_ends(light, lab, tmp_path):
    lab.start_air()
    keys = sets(privacy__epsilon=1, data__range="{x: [0, 100], y: [0, 100]}")
    server = lab.start_server("bench", "--devices=1", *keys, "--out", tmp_path / "run")
    with light:
        node = lab.start_node("--name=d1", "--ledger", tmp_path / "ledger")
    assert node.wait() == 2
    assert "pip install opendp" in node.output
    server.expect("needs the package opendp")


@pytest.mark.pluto
def test_it_examines_mutes_and_opens_a_pluto(light, lab):
    with light, VirtualPluto(WatchedAir(), "a") as pluto:
        radio = "--backend=virtual-pluto", f"--address={pluto.uri}"
        assert programs.airmeans("doctor", *radio).returncode == 0
        assert "is muted" in programs.airmeans("mute", *radio).stdout
        node = lab.start("node", "--name=a", f"--server={free_endpoint()}", *radio)
        node.expect("Waiting for the server")
        node.process.terminate()
        assert node.wait() == 0
