"""The driver, and the virtual Pluto's protocol, against whichever iiod is on the PATH."""

import contextlib
import socket

import numpy as np
import pytest

from airmeans.lab.radiotest import PROMISES, Bench
from common.protocol.messages import SERVER_RADIO
from common.settings.experiment_file import load_settings
from hardware.pluto.emulator import VirtualPluto
from hardware.vendor_libraries import load_iio
from tests.support.fake_kernel import RealIiod
from tests.support.memory_lab import MemoryLab
from tests.support.radios import CARRIER_HZ, RATE_HZ, WatchedAir, open_pluto, tone, wait_until
from tests.support.sums import one_sum

pytestmark = [pytest.mark.pluto, pytest.mark.iiod]

RX, TX = "OPEN iio:device3 4 00000003", "OPEN iio:device2 4 00000003 CYCLIC"
PUSH, PULL = "WRITEBUF iio:device2 16", "READBUF iio:device3 16"
# A line that starts with + comes from a second client, and one with ! names a fault.
DIALOGUES = [
    ["NONSENSE", "READ", "WRITE", "TIMEOUT 100", "GETTRIG iio:device3"],
    ["READ iio:device9 x", "READ iio:device0 x", "READ iio:device0 DEBUG x"],
    ["READ iio:device0 INPUT nowhere x", "READ iio:device0 INPUT voltage0 x"],
    ["READ iio:device0 calib_mode", "read ad9361-phy OUTPUT TX_LO frequency"],
    ["WRITE iio:device0 x 2", "WRITE iio:device9 x 2"],
    [f"WRITE iio:device0 {side} voltage0 hardwaregain 2" for side in ("INPUT", "OUTPUT")],
    ["CLOSE iio:device3", "CLOSE iio:device9", PULL, "READBUF iio:device9 16", PUSH],
    [f"SET iio:device{device} BUFFERS_COUNT {count}" for device in "039" for count in (0, 1, 100)],
    ["OPEN iio:device9 4 00000003", "OPEN iio:device3 4 3", "OPEN iio:device3 8000000 00000003"],
    [RX, PULL, "READBUF iio:device3 8", "READBUF iio:device3 40"],
    [RX, "SET iio:device3 BUFFERS_COUNT 2", "CLOSE iio:device2", *["CLOSE iio:device3"] * 2],
    [RX, "!timed_out_reads", PULL, PULL, "CLOSE iio:device3"],
    [RX, f"+{RX}", f"+{PULL}", PULL],
    [TX, f"+{TX}", f"+{PUSH}"],
    [TX, PUSH, PUSH, PUSH, "CLOSE iio:device2"],
]


@pytest.fixture
def air():
    return WatchedAir()


@pytest.fixture
def unit(air, tmp_path):
    with RealIiod(air, "unit", tmp_path) as unit:
        yield unit


def keeps_refused_loops(unit):
    return load_iio()[0].Context(unit.uri).version[:2] >= (0, 25)


def answer(stream, line):
    """All of it but the samples, which are noise."""

    def send(data):
        stream.write(data)
        stream.flush()
        return int(stream.readline())

    command, size = line.split()[0].upper(), line.split()[-1]
    said = [send(f"{line}\r\n".encode() + b"0\0" * (command == "WRITE" and size == "2"))]
    if command == "READ" and said[0] > 0:
        said.append(stream.read(said[0] + 1))
    elif command == "WRITEBUF" and said[0] == 0:
        said.append(send(bytes(int(size))))
    elif command == "READBUF" and said[0] > 0:
        said.append(stream.readline())
        left = int(size) - len(stream.read(said[0]))
        while left and (more := int(stream.readline())) > 0:
            said.append(more)
            left -= len(stream.read(more))
    return said


def answers(unit, dialogue):
    address, said = ("127.0.0.1", int(unit.uri.rpartition(":")[2])), []
    with contextlib.ExitStack() as stack:
        clients = [stack.enter_context(socket.create_connection(address, 60)) for _ in range(2)]
        streams = [stack.enter_context(client.makefile("rwb")) for client in clients]
        for line in dialogue:
            if line.startswith("!"):
                setattr(unit.faults, line[1:], 1)
            else:
                said.append(answer(streams[line.startswith("+")], line.lstrip("+")))
    return said


@pytest.mark.parametrize("dialogue", DIALOGUES, ids=lambda dialogue: dialogue[-1])
def test_the_virtual_pluto_answers_as_iiod_does(unit, dialogue):
    with VirtualPluto(WatchedAir(), "virtual") as virtual:
        virtual.device.transceiver.firmware = 39 if keeps_refused_loops(unit) else 37
        assert answers(virtual, dialogue) == answers(unit, dialogue)


def test_the_driver_keeps_every_promise(tmp_path):
    air = WatchedAir(preset="lab", interferer_probability=0, path_loss_spread_db=10)
    with contextlib.ExitStack() as stack:
        hub, a, b = (stack.enter_context(RealIiod(air, x, tmp_path, 2)).uri for x in "hab")
        radio = {"backend": "pluto", "address": hub, "carrier_hz": CARRIER_HZ}
        lab = {"radio": radio, "nodes": {"a": {"address": a}, "b": {"address": b}}}
        bench = Bench(load_settings(lab, {"channel.antennas": 2}), stack)
        for promise in PROMISES:
            bench.check(promise)


@pytest.mark.parametrize("length", [1024, 2**18])
def test_a_loop_outlives_its_overwrites_exactly_where_the_driver_says_so(unit, air, length):
    with contextlib.closing(open_pluto(unit.uri)) as radio:
        radio.tune(CARRIER_HZ, RATE_HZ)
        radio.loop(tone(50, length=length), -10, 0)
        for index in (60, 70, 80) if radio.keeps_phase else ():
            radio.pause_loop()
            assert not air.on_air
            radio.overwrite_loop(tone(index, length=length), -10, 0)
            np.testing.assert_allclose(air.on_air["unit"][1], tone(index, length=length), atol=1e-3)
        if not radio.keeps_phase:
            radio.overwrite_loop(tone(60, length=length), -10, 0)
            wait_until(lambda: not air.on_air["unit"][1].any())
        assert unit.loops_queued == 1
    assert not air.on_air


def test_a_long_sum_goes_in_frames_or_else_in_pages(tmp_path, caplog):
    lab = MemoryLab("bench", {"air.preset": "room", "data.devices": 2})
    with contextlib.ExitStack() as stack:

        def open_radio(name):
            unit = stack.enter_context(RealIiod(lab.air, name, tmp_path))
            radio = open_pluto(unit.uri, transmits=name != SERVER_RADIO)
            return stack.enter_context(contextlib.closing(radio))

        for name, node in lab.nodes.items():
            node.radio = open_radio(name)
        lab.server_radio = open_radio(SERVER_RADIO)
        with lab.link() as link:
            sums = [one_sum(link, round, 4000) for round in (1, 2)]
    for summed, total, truth in sums:
        assert {take.is_frame for take in summed.pages} == {node.radio.keeps_phase}
        assert np.corrcoef(total, truth)[0, 1] > 0.55
    assert ("firmware before v0.38" in caplog.text) != node.radio.keeps_phase
