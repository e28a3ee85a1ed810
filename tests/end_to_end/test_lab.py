"""`server`, `node` and `air` as separate programs."""

import json
import shlex
import signal
import threading

import numpy as np
import pytest
import zmq

from airmeans import load_run
from common.protocol import messages as m
from common.protocol.keys import read_keys
from common.protocol.sockets import Security, bound_endpoint, listening
from common.protocol.wire import encode
from common.settings.experiment import Settings
from hardware.air.remote import serve_air
from tests.support.kills import kill_repeatedly
from tests.support.peers import peer_that_sent
from tests.support.programs import Lab, airmeans, free_endpoint, sets


@pytest.fixture
def lab():
    with Lab() as lab:
        yield lab


def test_nodes_with_their_own_files_match_features_by_name(lab, tmp_path):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(200, 2)) + np.tile([[0, 100], [30, 100]], (100, 1))
    np.savetxt(tmp_path / "a.csv", points[:100], delimiter=",", header="x,y", comments="")
    np.savetxt(tmp_path / "b.csv", points[100:, ::-1], delimiter=";", header="Y;X", comments="")
    with (tmp_path / "a.csv").open("a") as file:
        file.write("NA,1\n")
    (tmp_path / "empty.csv").write_text("x,y\n")
    (tmp_path / "odd.csv").write_text("x,height\n1,2\n3,4\n")
    lab.start_air(*sets(air__preset="lab"))
    nodes = {
        name: lab.start_node(
            f"--name={name}",
            "--data",
            tmp_path / f"{name}.csv",
            "--labels",
            tmp_path / f"{name}.out",
        )
        for name in ("a", "b", "odd")
    }
    for node in nodes.values():
        node.expect("Waiting for the server")
    server = lab.start_server(
        "--devices=3", "--clusters=2", *sets(rounds=60), "--out", tmp_path / "run"
    )
    assert nodes["odd"].wait() == 1
    assert "height" in nodes["odd"].output
    empty = lab.start_node("--name=empty", "--data", tmp_path / "empty.csv")
    assert [server.wait(), nodes["a"].wait(), nodes["b"].wait(), empty.wait()] == [0, 0, 0, 0]
    assert "height" in server.output
    run = load_run(tmp_path / "run")
    by_name = dict(zip(map(str.lower, run.features), np.sort(run.centroids, axis=0).T, strict=True))
    np.testing.assert_allclose([by_name["x"], by_name["y"]], [[0, 30], [100, 100]], atol=0.5)
    clusters = [line.split(",")[2] for line in (tmp_path / "b.out").read_text().splitlines()[1:]]
    assert clusters == clusters[:2] * 50
    assert clusters[0] != clusters[1]
    assert run.summary["skipped_rows"] == 1
    again = lab.start_server("--resume", "--out", tmp_path / "run")  # needs no node
    assert (again.wait(), load_run(tmp_path / "run").summary) == (0, run.summary)


def test_a_node_that_never_answers_ends_the_wait_by_name(lab, tmp_path):
    lab.start_air()
    server = lab.start_server(
        *sets(nodes="[ghost]", network__join_timeout_s=0.5), "--out", tmp_path
    )
    assert server.wait() == 1
    assert "no answer from 'ghost'" in server.output


@pytest.mark.slow
def test_a_run_outlives_frozen_killed_and_doubled_nodes(lab, tmp_path):
    lab.start_air(*sets(air__preset="lab"))
    nodes = [lab.start_node(f"--name=d{n}") for n in (1, 2, 3)]
    keys = sets(scheme="paper", rounds=1_000_000, network__deadline_s=1.5)
    server = lab.start_server("bench", "--devices=3", *keys, "--out", tmp_path)
    server.expect("Calibrating")
    double = lab.start_node("--name=d1", "--set=radio.address=" + lab.air)
    assert double.wait() == 1
    assert "already has that name" in double.output
    nodes[1].process.send_signal(signal.SIGSTOP)
    server.expect("'d2' missed the deadline")
    nodes[1].process.send_signal(signal.SIGCONT)
    server.expect("'d2' is back")
    nodes[2].kill()
    lab.start_node("--name=d3")
    server.expect("'d3' joined")
    server.expect("3 on air")
    server.process.terminate()
    assert server.wait() == 128 + signal.SIGTERM
    devices = load_run(tmp_path).rounds["devices"]
    assert (devices.min(), devices[-20:].max()) == (2, 3)


@pytest.mark.slow
def test_nodes_rejoin_a_server_that_is_killed_again_and_again(lab, tmp_path):
    lab.start_air()
    nodes = [lab.start_node(f"--name=d{n}") for n in (1, 2)]

    def start(rounds=1_000_000):
        keys = sets(scheme="paper", rounds=rounds)
        return lab.start_server("bench", "--devices=2", *keys, "--out", tmp_path, "--resume")

    rounds = kill_repeatedly(start, tmp_path, 4, np.random.default_rng(0), 1.0)[-1] + 20
    assert [start(rounds).wait(), *(node.wait() for node in nodes)] == [0, 0, 0]
    assert load_run(tmp_path).rounds["round"].tolist() == list(range(1, rounds + 1))
    assert len((tmp_path / "nodes.csv").read_text().splitlines()) == 1 + 2 * rounds


class WatchedAir:
    converter_bits = 0

    def __init__(self):
        self.playing, self.muted = threading.Event(), threading.Event()

    def play(self, antenna, samples):
        self.muted.clear()
        self.playing.set()

    def stop(self, name):
        self.muted.set()

    def charge(self, seconds):
        pass

    def clock_s(self):
        return 0.0


@pytest.mark.parametrize(
    "how", ["silence", "SIGTERM", "SIGINT", "SIGHUP", "refusal", "version", "hang-up"]
)
def test_a_transmitting_node_mutes(lab, how):
    air, stop = WatchedAir(), threading.Event()
    air_socket = lab.enter_context(listening(zmq.REP, "127.0.0.1:*", Security()))
    router = lab.enter_context(listening(zmq.ROUTER, "127.0.0.1:*", Security()))
    lab.air, lab.server = bound_endpoint(air_socket), bound_endpoint(router)
    thread = threading.Thread(target=serve_air, args=(air_socket, Security(), air, stop))
    thread.start()
    lab.callback(thread.join)
    lab.callback(stop.set)
    node = lab.start_node("--name=a", *sets(silence_s=0.5 if how == "silence" else 1000))
    peer, _ = router.recv_multipart()
    for message in (m.Welcome(1, Settings(), ()), m.Probe("comb", -40, 0, run=1, token=1)):
        router.send_multipart([peer, encode(message)])
    assert air.playing.wait(60)
    if how == "refusal":
        router.send_multipart([peer, encode(m.Refusal("no reason"))])
    elif how == "version":
        router.send_multipart([peer, b"AIRM\x09\x00"])
    elif how == "hang-up":
        router.close()
    elif how != "silence":
        node.process.send_signal(getattr(signal, how))
    assert air.muted.wait(60)
    if how == "version":
        assert node.wait() == 1
        assert "protocol version 9" in node.output


@pytest.mark.slow
def test_only_listed_keys_get_in_and_only_under_their_own_name(lab, tmp_path):
    for folder in ("lab", "other"):
        assert airmeans("init", tmp_path / folder, "--nodes=a,b").returncode == 0
    ours, experiment = tmp_path / "lab" / "nodes", tmp_path / "lab" / "server" / "experiment.yaml"
    unlisted = tmp_path / "other" / "nodes" / "a" / "keys"
    (unlisted / "public.json").write_bytes((ours / "a" / "keys" / "public.json").read_bytes())
    lab.start_air(experiment)
    clean = tmp_path / "clean"
    assert airmeans("testbed", experiment, *sets(rounds=30), "--out", clean).returncode == 0
    server = lab.start_server(experiment, *sets(rounds=30), "--out", tmp_path / "run")
    server.expect("Listening")

    hello = encode(m.Hello("a", 1, 0, ()))
    spy = peer_that_sent(hello, lab.server, read_keys(str(unlisted)), lab)

    open_air = lab.start("air", "--bind=tcp://127.0.0.1:*").expect("The air").split()[-1]
    strangers = {
        "likely cause is a wrong key": [f"--keys={unlisted}"],
        "likely cause is a wrong key:": [f"--keys={tmp_path}/other/nodes/b/keys"],
        "likely cause is a missing key": [f"--address={open_air}"],
        "key is listed as 'b'": [f"--keys={ours}/b/keys"],
    }
    started = {words: lab.start_node("--name=a", *flags) for words, flags in strangers.items()}
    for words, stranger in started.items():
        assert stranger.wait() == 1
        assert words in stranger.output
    nodes = [lab.start_node(ours / name / "node.yaml") for name in "ab"]
    assert [server.wait(), *(node.wait() for node in nodes)] == [0, 0, 0]
    assert not spy.poll(0)
    assert "key is not listed" in server.output
    assert (load_run(tmp_path / "run").centroids == load_run(clean).centroids).all()

    assert (ours / "a" / "labels.csv").read_text().count("\n") == 501
    written = b"".join(path.read_bytes() for path in (tmp_path / "run").iterdir())
    for path in (tmp_path / "lab").rglob("secret.key"):
        assert path.stat().st_mode & 0o777 == 0o600
        secret = json.loads(path.read_text())["secret"]
        assert secret.encode() not in written
        assert secret not in server.output + nodes[0].output


def test_the_commands_that_init_prints_work_at_another_address_and_a_key_can_go(lab, tmp_path):
    address = free_endpoint().replace("127.0.0.1", "127.0.0.2")
    printed = airmeans("init", tmp_path, "--nodes=a,b", "--server", address).stdout
    commands = [shlex.split(line, comments=True)[1:] for line in printed.splitlines()[1:]]
    more = {"server": [*sets(scheme="paper", rounds=1_000_000), "--out", tmp_path / "run"]}
    air, server, _, b = (lab.start(*words, *more.get(words[0], ())) for words in commands)
    assert "127.0.0.2" in air.expect("The air")
    server.expect("Calibrating 2 nodes")
    assert airmeans("keys", tmp_path, "--revoke=b").returncode == 0
    server.expect("Node 'b' left: its key was revoked")
    assert (b.wait(), "its key was revoked" in b.output) == (1, True)


def test_a_secret_that_others_can_read_is_refused(tmp_path):
    airmeans("init", tmp_path, "--nodes=../x,no")
    assert sorted(path.name for path in (tmp_path / "nodes").iterdir()) == ["_x", "no"]
    (tmp_path / "nodes/no/keys/secret.key").chmod(0o644)
    done = airmeans("node", tmp_path / "nodes/no/node.yaml", "--server", free_endpoint())
    assert (done.returncode, "chmod 600" in done.stderr) == (2, True)
    assert "never replaced" in airmeans("init", tmp_path).stderr
