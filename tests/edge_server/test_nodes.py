"""The table of a node's transitions."""

import typing

from edge_server.nodes import TRANSITIONS, Event, NodeRecord


def after(*events):
    node = NodeRecord("a")
    for event in events:
        node.on(event)
    return node.presence, node.lock, node.phase, node.output


def reachable():
    found, waiting = {after(): ()}, [()]
    while waiting:
        path = waiting.pop()
        for longer in ((*path, event) for event in TRANSITIONS):
            if found.setdefault(after(*longer), longer) is longer:
                waiting.append(longer)
    return found


def test_every_event_has_a_row_and_moves_a_state_only_within_its_own_kind():
    assert set(TRANSITIONS) == set(typing.get_args(Event))
    assert [set(kind) for kind in zip(*reachable(), strict=True)] == [
        {"absent", "greeted", "joined", "silent"},
        {"unmeasured", "locked", "lost"},
        {"adrift", "aligned"},
        {"muted", "playing", "muting"},
    ]


def test_from_any_state_a_node_that_comes_back_is_measured_anew_and_can_be_muted():
    for path in reachable().values():
        back = after(*path, "left", "hello", "joined", "stop", "stopped")
        assert back == ("joined", "unmeasured", "adrift", "muted")


def test_a_node_that_leaves_or_falls_silent_is_not_taken_for_muted():
    for event in ("left", "no answer", "stop"):
        assert after("hello", "joined", "play", event)[3] != "muted"


def test_only_an_overwritten_or_paused_loop_stays_aligned():
    synced = ("hello", "joined", "measured", "play", "synced")
    assert after(*synced, "overwrite", "stop", "stopped", "overwrite")[2] == "aligned"
    for event in ("play", "slipped", "no answer", "left", "all is new"):
        assert after(*synced, event)[2] == "adrift"
