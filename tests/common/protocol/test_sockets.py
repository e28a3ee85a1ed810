import contextlib
import dataclasses

import pytest

from common.errors import InputError
from common.protocol import messages as m
from common.protocol.keys import (
    new_lab_keys,
    new_node_keys,
    read_keys,
    write_keys,
    write_public_keys,
)
from common.protocol.sockets import Security, guarded_endpoint
from edge_server.control.router import open_router
from tests.support.peers import peer_that_sent
from tests.support.radios import wait_until

# Only strings are checked here; nothing is bound or contacted.
BEYOND = ["tcp://0.0.0.0:5570", "tcp://*:5570", "192.0.2.1:5570", "eth0:5570", "[::]:5570"]


@pytest.mark.parametrize("endpoint", ["tcp://127.0.0.1:5570", "localhost:1", "tcp://[::1]:*"])
def test_loopback_needs_nothing(endpoint):
    assert guarded_endpoint(endpoint, Security()).startswith(("tcp://127.0.0.1:", "tcp://[::1]:"))


@pytest.mark.parametrize("endpoint", [*BEYOND, "tcp://127.0.0.1.example:1", "127.0.0.1:1;a:2"])
def test_anything_else_needs_keys_or_consent(endpoint, caplog):
    with pytest.raises(InputError, match="--insecure"):
        guarded_endpoint(endpoint, Security())
    assert guarded_endpoint(endpoint, Security(new_lab_keys([])[0]))
    assert not caplog.text
    assert guarded_endpoint(endpoint, Security(insecure=True))
    assert "insecure" in caplog.text


@pytest.mark.parametrize("endpoint", ["5570", "tcp://127.0.0.1", "udp://a:1", "a:99999", ""])
def test_a_malformed_address_is_refused(endpoint):
    with pytest.raises(InputError, match="not an address"):
        guarded_endpoint(endpoint, Security())


def test_a_secret_is_not_in_the_repr():
    keys = new_lab_keys([])[0]
    assert keys.secret not in repr(Security(keys))


@pytest.fixture
def door(tmp_path):
    """A keyed server, its node's keys, and a way to say hello with any keys."""
    own, nodes = new_lab_keys(["a"])
    write_keys(tmp_path / "keys", own)
    security = Security(read_keys(str(tmp_path / "keys")))
    with contextlib.ExitStack() as stack:
        router = stack.enter_context(open_router("127.0.0.1:*", security))

        def knock(keys):
            return peer_that_sent(b"hello", router.endpoint, keys, stack)

        yield router, nodes["a"], knock


def test_each_wrong_key_leaves_one_trace_and_gets_nothing_through(door, caplog):
    router, listed, knock = door
    unlisted = new_node_keys(listed.server)
    strangers = {
        f"at 127.0.0.1 whose key is not listed: {unlisted.public}": unlisted,
        "another server's key": dataclasses.replace(listed, server=unlisted.public),
        "no keys": None,
    }
    for words, keys in strangers.items():
        for _ in range(3):
            knock(keys)
        wait_until(lambda words=words: words in caplog.text)
    knock(listed)
    assert router.receive(20).key_name == "a"
    assert router.receive(0) is None
    assert len(set(caplog.messages)) == len(caplog.messages)


def test_strangers_cannot_fill_the_log(door, caplog):
    router, listed, knock = door
    for _ in range(30):
        knock(new_node_keys(listed.server))
    wait_until(lambda: len(caplog.messages) >= 10)
    knock(listed)
    assert router.receive(20).key_name == "a"
    assert len(caplog.messages) == 10


def test_a_running_server_follows_its_list_of_keys(door, tmp_path, caplog):
    router, old, knock = door
    socket, new = knock(old), new_node_keys(old.server)
    assert router.receive(20).data == b"hello"
    write_public_keys(tmp_path / "keys", dataclasses.replace(old, nodes={"b": new.public}))
    socket.send(b"still here")
    assert m.decode_from_node(router.receive(20).data) == m.Leaving("its key was revoked")
    assert socket.poll(20_000)
    assert m.decode_from_server(socket.recv()).final
    (tmp_path / "keys" / "public.json").write_text("{ half saved")
    knock(new)
    assert router.receive(20).key_name == "b"
    assert caplog.text.count("The earlier list of keys holds") == 1
