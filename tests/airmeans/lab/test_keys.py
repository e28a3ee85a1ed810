"""`init` for several PCs, and `keys`."""

import shutil
from pathlib import Path

import pytest

from airmeans.cli import main
from common.protocol.keys import read_keys
from common.settings.experiment_file import load_settings
from edge_node.settings import load_node_settings


@pytest.fixture
def lab(tmp_path):
    assert main(["init", str(tmp_path), "--nodes=a,b", "--server=127.0.0.2:6000"]) == 0
    return tmp_path


def keys(lab, *words):
    return main(["keys", str(lab), *words])


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def names(lab):
    listed = list(read_keys(str(lab / "server" / "keys")).nodes)
    assert list(load_settings(lab / "server" / "experiment.yaml").nodes) == listed
    return listed


def test_adding_and_revoking_touch_no_other_node_and_no_comment(lab):
    experiment, others = lab / "server" / "experiment.yaml", files(lab / "nodes")
    own = '"b":\n    max_tx_gain_db: -20\n\n# mine\naudit: true'
    experiment.write_text(experiment.read_text().replace('"b": {}\n', own))
    assert (keys(lab, "--add=c d"), names(lab)) == (0, ["a", "b", "c d"])
    node = load_node_settings(str(lab / "nodes" / "c_d" / "node.yaml"), {})
    assert (node.server, node.radio.address) == ("tcp://127.0.0.2:6000", "tcp://127.0.0.2:6001")
    assert read_keys(node.keys).public == read_keys(str(lab / "server" / "keys")).nodes["c d"]
    assert (keys(lab, "--revoke=b"), names(lab)) == (0, ["a", "c d"])
    assert others.items() <= files(lab / "nodes").items()
    assert "# mine\n" in experiment.read_text()
    assert load_settings(experiment).audit


def test_a_new_key_for_an_old_name_keeps_its_settings(lab):
    own = lab / "nodes" / "a"
    (own / "node.yaml").write_text("name: a\nkeys: keys\nsilence_s: 3\n")
    before = files(own)
    assert [keys(lab, "--revoke=a"), keys(lab, "--add=a"), keys(lab, "--add=A/")] == [0, 0, 0]
    assert [path.name for path, old in before.items() if path.read_bytes() != old] == ["secret.key"]


def test_a_lab_of_the_first_release_takes_a_node(tmp_path):
    lab = shutil.copytree(Path(__file__).parents[2] / "formats" / "lab-1", tmp_path / "lab")
    (lab / "server" / "keys" / "secret.key").chmod(0o600)
    assert (keys(lab, "--add=new"), names(lab)) == (0, ["alpha", "beta", "new"])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("--add=a", "--revoke it first"),
        ("--add=", "empty"),
        ("--add=" + "x" * 999, "name"),
        ("--revoke=z", "These have one: a, b"),
        ("--add=c", "name these yourself: a, b, c"),
    ],
)
def test_a_change_that_cannot_be_made_changes_nothing(lab, capsys, change, words):
    (lab / "server" / "experiment.yaml").write_text("nodes: {a: {}, b: {}}")
    before = files(lab)
    assert keys(lab, change) == 2
    assert words in capsys.readouterr().err
    assert files(lab) == before
