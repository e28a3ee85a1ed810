"""What a ledger admits, keeps and refuses."""

import json

import numpy as np
import pytest

from common.errors import InputError
from common.privacy.mechanism import rho_for
from common.protocol import messages as m
from edge_node.ledger import NotAllowed
from tests.support.data_files import warnings_of
from tests.support.memory_lab import MemoryLab
from tests.support.private_node import PrivateNode
from tests.support.programs import Lab, sets

WHOLE = 0.999 * rho_for(4, 1e-6)
RANGE = "{x: [0, 100], y: [0, 100]}"


@pytest.fixture
def file(tmp_path):
    (path := tmp_path / "data.csv").write_text("site,floor,x,y\na,a,1,2\nb,a,3,4\nb,b,5,6\n")
    return path


def spend_all(node, series=1):
    node.join(series=series)
    assert node.ask(WHOLE), node.seen[-1]
    return node


def test_a_limit_stays_once_it_is_given(file):
    PrivateNode(file, max_epsilon=4)
    spend_all(PrivateNode(file))
    with pytest.raises(NotAllowed, match="past its limit of 4"):
        PrivateNode(file).join(series=2)
    with pytest.raises(NotAllowed, match="private runs alone"):
        PrivateNode(file).join(epsilon=None)
    spend_all(PrivateNode(file, max_epsilon=8), series=2)
    assert PrivateNode(file).ledger.max_epsilon == 8


def test_without_a_limit_the_node_says_what_a_large_delta_takes(file, caplog):
    PrivateNode(file).join(1, **{"privacy.delta": 0.1})
    assert "no total over runs is enforced" in warnings_of(caplog)
    assert 3 < float(warnings_of(caplog).split("takes ε = ")[1].split()[0]) < 5
    with pytest.raises(NotAllowed, match="past its limit of 2"):
        PrivateNode(file, max_epsilon=2).join(1, **{"privacy.delta": 0.1})


def test_nodes_with_rows_of_their_own_in_one_file_have_a_budget_each(file):
    nodes = [spend_all(PrivateNode(file, name, 4, device_column="site")) for name in "ab"]
    for node in nodes:
        node.ledger.close()
    spend_all(PrivateNode(file, "c", device_column="site"), series=2)
    for name, column in (("a", "site"), ("z", "floor"), ("z", None)):  # each may share a point
        with pytest.raises(NotAllowed, match="past its limit"):
            PrivateNode(file, name, device_column=column).join(series=3)


def test_two_files_on_one_ledger_never_get_each_others_answers(file, tmp_path):
    (other := tmp_path / "other.csv").write_text("x,y\n" + "90,90\n" * 500)
    for name, path in (("a", file), ("b", other)):
        spend_all(PrivateNode(path, name, ledger=tmp_path / "shared"))
    releases = json.loads((tmp_path / "shared").read_text())["releases"].values()
    assert [sum(x["answer"]) for x in releases] == pytest.approx([3, 500], abs=20)


def test_a_run_is_admitted_only_if_it_can_finish(file):
    (first := PrivateNode(file, max_epsilon=5)).join(series=1)
    with pytest.raises(NotAllowed, match="spent or set aside 4"):
        PrivateNode(file, max_epsilon=5).join(series=2)
    assert first.ask(0.01)
    first.ledger.close()
    spend_all(PrivateNode(file), series=2).ledger.close()
    assert {path.name for path in file.parent.glob("*.lock")} <= {"data.csv.ledger.lock"}


def test_a_linked_ledger_stays_linked(file, tmp_path):
    (link := tmp_path / "link").symlink_to(kept := tmp_path / "kept")
    spend_all(PrivateNode(file, max_epsilon=4, ledger=link))
    assert link.is_symlink()
    with pytest.raises(NotAllowed, match="past its limit"):
        PrivateNode(file, max_epsilon=4, ledger=kept).join(series=2)
    (tmp_path / "hard").hardlink_to(kept)
    with pytest.raises(NotAllowed, match="hard links"):
        PrivateNode(file, ledger=tmp_path / "hard").join()


@pytest.mark.parametrize("place", ["data.csv/ledger", "read-only"])
def test_a_node_that_cannot_write_its_ledger_does_not_join(file, tmp_path, place):
    (tmp_path / "read-only").write_text('{"format_version": 1, "releases": {}}')
    (tmp_path / "read-only").chmod(0o444)
    with pytest.raises(InputError, match="cannot keep its privacy ledger"):
        PrivateNode(file, ledger=tmp_path / place).join()


def test_what_format_1_has_spent_counts_against_every_device(file, tmp_path):
    old = {"format_version": 1, "releases": {"ab": {"series": 5, "rho": 0.1, "answer": [3]}}}
    (tmp_path / "data.csv.ledger").write_text(json.dumps(old))
    with pytest.raises(NotAllowed, match="past its limit"):
        PrivateNode(file, "b", 4, device_column="site").join()
    (resumed := PrivateNode(file, "b", device_column="site")).join(series=5)
    assert resumed.ask(WHOLE) is None
    assert resumed.ask(WHOLE - 0.1)


def test_a_node_that_joins_but_is_in_no_sum_is_named(tmp_path):
    lab = MemoryLab(
        "bench",
        {"privacy.epsilon": 4, "rounds": 4, "data.devices": 3}
        | {"data.range": {"x": (0, 100), "y": (0, 100)}},
    )

    def lose_the_ledger(reply):
        if isinstance(reply, m.Joined):
            (lab.ledgers / "d2.ledger").write_text("damaged")
        return reply

    lab.nodes["d2"].tamper = lose_the_ledger
    assert lab.run(tmp_path).summary["radio"]["unheard_nodes"] == ["d2"]


def test_two_nodes_on_one_file_finish_label_their_points_and_say_what_is_left_out(tmp_path):
    points = (
        np.random.default_rng(0).normal(size=(400, 2)) + 20 + 60 * (np.arange(400) // 200)[:, None]
    )
    rows = "".join(f"{'ab'[n % 2]},{n},{x},{y}\n" for n, (x, y) in enumerate(points))
    (file := tmp_path / "data.csv").write_text("device,year,x,y\n" + rows)
    with Lab() as lab:
        lab.start_air()
        keys = sets(privacy__epsilon=4, data__range=RANGE, rounds=12)
        server = lab.start_server("--devices=2", "--clusters=2", *keys, "--out", tmp_path / "run")
        own = "--data", file, "--max-epsilon=4"
        nodes = [lab.start_node("--name", n, *own, "--labels", tmp_path / n) for n in "ab"]
        assert [program.wait() for program in (server, *nodes)] == [0, 0, 0]
    for words in ("Features: x, y\n", "how long a node takes", "no total over runs", "up to 0.1"):
        assert words in server.output
    labels = np.loadtxt(tmp_path / "b", delimiter=",", skiprows=1, usecols=(0, 2))
    assert labels[:, 0].tolist() == list(range(2, 401, 2))
    assert (labels[:, 1] == labels[0, 1]).tolist() == [True] * 100 + [False] * 100
