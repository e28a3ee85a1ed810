"""Slow, dead, late and odd nodes."""

import dataclasses
import struct

import numpy as np
import pytest
from msgspec.structs import replace

import airmeans
from airmeans.results.run import load_run
from common.errors import InputError, PeerError
from common.protocol import messages as m
from common.protocol.wire import encode, pack_arrays
from tests.support.memory_lab import MemoryLab

SHORT = {"scheme": "paper", "rounds": 10}


def events(folder):
    return (folder / "events.log").read_text()


def test_a_slow_node_misses_rounds_and_comes_back(tmp_path):
    lab = MemoryLab("bench", SHORT)

    def stall(round):
        lab.nodes["d2"].frozen = 3 <= round < 6
        lab.nodes["d2"].work()

    run = lab.run(tmp_path, stall)
    assert run.rounds["devices"].tolist() == [5, 5, 5, 4, 4, 4, 5, 5, 5, 5]
    assert "'d2' missed the deadline" in events(tmp_path)
    assert "old round or order" in events(tmp_path)
    assert any(isinstance(x, m.Refusal) for x in lab.nodes["d2"].received)


def test_stopping_in_the_middle_of_an_order_blames_no_node(tmp_path):
    lab = MemoryLab("bench", SHORT)

    def stop_at_the_next_answer(round):
        lab.nodes["d2"].tamper = lambda reply: lab.control.stop.set() or reply

    assert lab.run(tmp_path, stop_at_the_next_answer).summary["status"] == "stopped"
    assert "WARNING" not in events(tmp_path)


def test_a_restarted_node_and_a_late_one_join_in(tmp_path):
    lab = MemoryLab("bench", SHORT | {"network.join_timeout_s": 3})
    lab.nodes["d5"].dead = True

    def churn(round):
        lab.nodes["d1"].dead |= round == 2
        if round in (4, 7):
            node = lab.start_node("d1" if round == 4 else "d5")
            node.say(node.agent.hello())

    run = lab.run(tmp_path, churn)
    assert run.rounds["devices"].tolist() == [4, 4, 3, 3, 4, 4, 4, 5, 5, 5]
    assert "no answer from 'd5'" in events(tmp_path)
    assert (run.summary["devices"], run.summary["points"]) == (5, 1000)


def test_a_node_that_never_answers_is_named(tmp_path):
    lab = MemoryLab("bench", SHORT | {"network.quorum": 1})
    lab.nodes["d4"].dead = True
    with pytest.raises(PeerError, match="no answer from 'd4'"):
        lab.run(tmp_path)


def test_below_quorum_the_run_waits_then_stops_and_can_resume(tmp_path):
    lab = MemoryLab("bench", SHORT | {"network.patience_s": 30})

    def kill(round):
        for name in ("d1", "d2", "d3"):
            lab.nodes[name].dead |= round == 4

    with pytest.raises(PeerError, match=r"30 s.*Missing: 'd1', 'd2', 'd3'"):
        lab.run(tmp_path, kill)
    stopped = load_run(tmp_path)
    assert (stopped.summary["status"], stopped.summary["rounds"]) == ("stopped", 4)
    assert stopped.summary["unscored_nodes"] == ["d1", "d2", "d3"]
    run = MemoryLab("bench", SHORT).run(tmp_path, resume=True)
    assert run.rounds["round"].tolist() == list(range(1, 11))


def test_resuming_with_other_node_data_is_refused_and_loses_nothing(tmp_path):
    before = MemoryLab("bench", SHORT).run(tmp_path)
    lab = MemoryLab("bench", SHORT | {"rounds": 20})
    lab.nodes["d2"].dead = True
    own = lab.dataset.share_of("d2")
    lab.start_node("d2", dataclasses.replace(own, points=own.points + 1))
    with pytest.raises(InputError, match="data of node 'd2' has changed"):
        lab.run(tmp_path, resume=True)
    assert load_run(tmp_path).summary == before.summary


def test_absent_devices_do_not_cost_their_clusters(tmp_path):
    keys = {"scheme": "paper", "update.min_cluster_size": 5, "rounds": 120}
    clean = MemoryLab("bench", keys).run(tmp_path / "a")
    patchy = MemoryLab("bench", keys | {"network.dropout": 0.2}).run(tmp_path / "b")
    assert 3.8 < patchy.rounds["devices"].mean() < 4.4
    assert patchy.inertia < 1.05 * clean.inertia


def test_a_node_with_no_points_takes_part(tmp_path):
    lab = MemoryLab("bench", SHORT | {"nodes": ["d1", "d2", "d3", "d4", "d5", "idle"]})
    assert len(lab.dataset.share_of("idle").points) == 0
    assert (lab.run(tmp_path).rounds["devices"] == 6).all()


def test_a_run_starts_from_a_given_range_as_the_simulator_does(tmp_path):
    keys = SHORT | {"data.range": {"x": [0, 100], "Y": [0, 100]}, "data.standardize": True}
    lab = MemoryLab("bench", keys)
    told = []
    lab.nodes["d1"].tamper = lambda reply: told.extend(getattr(reply, "arrays", ())) or reply
    run = lab.run(tmp_path)
    assert set(told) == {"report", "inertia"}  # and no census
    simulated = airmeans.simulate(run.experiment)
    assert run.rounds["inertia"][0] == pytest.approx(simulated.rounds["inertia"][0])


def with_figures(**changes):
    return lambda ready: replace(ready, arrays=ready.arrays | pack_arrays(changes))


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (with_figures(report=np.ones(3)), "wrong shape"),
        (with_figures(report=np.full(7, np.nan)), "NaN"),
        (with_figures(report=[-1.0, 178, 0, 0, 0, 0, 1]), "negative"),
        (with_figures(report=np.full(7, 1e6)), "do not add up"),
        (with_figures(report=[177, 0, 0, 0, 0, 0, 1e200]), "out of range"),
        (with_figures(inertia=-1.0), "negative"),
        (with_figures(inertia=1j), "wrong shape or type"),
        (with_figures(audit=np.zeros(2**21)), "the limit is"),
        (lambda ready: replace(ready, arrays={}), "without its report"),
        (lambda ready: replace(ready, round=2), "round 2 in round 4"),
        (lambda ready: b"\x00\xffnonsense", "malformed"),
        (lambda ready: encode(ready)[:-3], "malformed"),
        (lambda ready: b"AIRM" + struct.pack("<H", 1) + encode(ready)[6:], "protocol version 1"),
    ],
)
def test_an_odd_answer_gets_its_node_turned_away_and_the_run_goes_on(tmp_path, spoil, reason):
    lab = MemoryLab("bench", SHORT)
    node = lab.nodes["d2"]
    node.tamper = lambda x: spoil(x) if isinstance(x, m.Ready) and x.round == 4 else x
    run = lab.run(tmp_path)
    assert reason in node.refusal
    assert reason in events(tmp_path)
    assert run.rounds["devices"].tolist() == [5] * 3 + [4] * 7
    assert np.isfinite(run.centroids).all()


def newcomer(lab, name, **options):
    node = lab.start_node(name, options.pop("dataset", lab.dataset.share_of("d1")), **options)
    node.say(node.agent.hello())
    return node


def flood(lab):
    node = lab.start_node("noisy", lab.dataset.share_of("d1"))
    node.tamper = lambda reply: None
    for _ in range(500):
        node.say(node.agent.hello())
    return node


def other_columns(lab):
    data = dataclasses.replace(lab.dataset.share_of("d1"), features=("x", "height"))
    return newcomer(lab, "odd", dataset=data)


@pytest.mark.parametrize(
    ("arrive", "reason"),
    [
        (lambda lab: newcomer(lab, "d1", radio_name="spare"), "already has that name"),
        (
            lambda lab: newcomer(lab, "twin", radio_name="d1"),
            "serial number 'loopback-d1', as 'd1'",
        ),
        (other_columns, "has the features ['x', 'height']"),
        (flood, "flood"),
    ],
)
def test_an_odd_newcomer_is_turned_away_and_changes_nothing(tmp_path, arrive, reason):
    clean = MemoryLab("bench", SHORT).run(tmp_path / "clean")
    lab, arrived = MemoryLab("bench", SHORT), []

    def knock(round):
        lab.clock_s += 1
        if round == 2:
            arrived.append(arrive(lab))
        elif arrived and not arrived[0].dead:
            arrived[0].say(arrived[0].agent.hello())

    run = lab.run(tmp_path / "run", knock)
    assert reason in arrived[0].refusal
    assert reason in events(tmp_path / "run")
    assert not any(isinstance(message, m.Order) for message in arrived[0].received)
    assert (run.rounds["devices"] == 5).all()
    assert run.inertia == pytest.approx(clean.inertia, rel=0.05)


def test_heartbeats_that_piled_up_during_a_pause_are_no_flood(tmp_path):
    lab = MemoryLab("bench", SHORT)

    def suspend(round):
        if round == 3:
            lab.clock_s += 3000
            for _ in range(3000):
                lab.nodes["d1"].say(lab.nodes["d1"].agent.hello())

    assert (lab.run(tmp_path, suspend).rounds["devices"] == 5).all()


def test_a_false_start_before_the_first_round_leaves_no_trace(tmp_path):
    lab = MemoryLab("bench", SHORT)
    right, own = lab.nodes["d5"], lab.dataset.share_of("d5")
    right.dead = True
    wrong_file = lab.start_node("d5", dataclasses.replace(own, points=own.points[:9]))
    wrong_name = lab.start_node("d55", own)
    for name in ("d1", "d2", "d3"):
        lab.nodes[name].frozen = True

    def join_and_leave(node):
        def tamper(reply):
            node.say(reply)
            node.dead, right.dead = True, False
            for other in lab.nodes.values():
                other.frozen = False
            return m.Leaving("it was stopped")

        return tamper

    wrong_file.tamper, wrong_name.tamper = join_and_leave(wrong_file), join_and_leave(wrong_name)
    summary = lab.run(tmp_path).summary
    assert (summary["devices"], summary["points"]) == (5, 1000)


def test_dropout_that_never_leaves_a_quorum_stops_the_run(tmp_path):
    keys = {"network.dropout": 0.9, "network.quorum": 1, "network.patience_s": 1}
    with pytest.raises(PeerError, match="dropout"):
        MemoryLab("bench", SHORT | keys).run(tmp_path)


def test_absent_nodes_keep_their_last_inertia_across_a_resume_with_a_lower_quorum(tmp_path):
    still = SHORT | {"update.learning_rate": 1e-6}
    before = MemoryLab("bench", still).run(tmp_path).rounds["inertia"][-1]
    lab = MemoryLab("bench", still | {"rounds": 11, "network.quorum": 0.2})
    for name in ("d1", "d2", "d3"):
        lab.nodes[name].dead = True
    assert lab.run(tmp_path, resume=True).rounds["inertia"][-1] == pytest.approx(before, rel=1e-3)
