"""The package as a user's tools see it."""

import importlib.metadata
import subprocess
import sys
from pathlib import Path

import pytest

import airmeans


def test_every_public_name_loads_and_the_version_is_the_installed_one():
    assert all(callable(getattr(airmeans, name)) for name in airmeans.__all__)
    assert airmeans.__version__ == importlib.metadata.version("airmeans")


def test_a_users_type_checker_sees_the_real_types(tmp_path):
    (tmp_path / "user.py").write_text(
        "import airmeans\n"
        "reveal_type(airmeans.simulate('bench').centroids)\n"
        "reveal_type(airmeans.open_air(task='t').sum(1, 1.0).total)\n"
        "airmeans.simulat\n"
    )
    command = [sys.executable, "-m", "mypy", "--cache-dir", str(tmp_path / "cache"), "user.py"]
    said = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    assert said.count("numpy.dtype[numpy.float64]]") == 2, said
    assert 'no attribute "simulat"' in said


@pytest.mark.parametrize("name", ["common", "hardware"])
@pytest.mark.parametrize("first", ["", "import airmeans; airmeans.Radio"])
def test_a_users_folder_without_an_init_file_is_named(tmp_path, name, first):
    (tmp_path / name).mkdir()
    (tmp_path / name / "helpers.py").touch()
    script = f"{first}\nfrom {name} import helpers"
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert f"{tmp_path / name} cannot be imported" in done.stderr


def test_a_folder_of_data_is_no_clash_and_one_that_took_the_name_first_is(tmp_path):
    (tmp_path / "common").mkdir()

    def errors(script):
        command = [sys.executable, "-c", script]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr

    assert errors("import airmeans; airmeans.Run") == ""
    home = str(Path(airmeans.__file__).parents[1])
    early = f"import sys; sys.path = ['']; import common; sys.path += {[*sys.path, home]}\n"
    assert f"{tmp_path / 'common'} hides the package" in errors(early + "import airmeans")
