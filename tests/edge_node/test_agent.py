"""A node checks the server, and keeps its own limits whatever it is asked."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from common.data.scenarios import builtin_dataset
from common.errors import InputError, PeerError
from common.kmeans import tasks
from common.protocol import messages as m
from common.protocol.wire import encode, unpack_arrays
from common.settings.experiment import Numerals, RadioSettings, Settings
from edge_node.agent import Agent
from edge_node.consent import Consent
from edge_node.ledger import Ledger
from hardware.air.loopback import LoopbackRadio
from hardware.safety import TransmitLimits, Transmitter
from tests.support.requests import request_for

WELCOME = m.Welcome(7, Settings(scheme="paper"), ("x", "y"))
SENT = {"centroids": [[10.0, 20], [20, 70]], tasks.FEATURE_SCALE: [1.0, 1], "scales": [100.0]}


def request(**changes):
    return request_for(tasks.ROUND, 1, SENT | changes)


PAGE = m.Page(1, 0, 40, bytes(128), (20, 30), 1.0)
ORDER = m.Transmit(1, 0, request(), PAGE, -30, 0, None, run=7, token=1)


class Antenna:
    playing, converter_bits = None, 0

    def play(self, antenna, samples):
        self.playing, self.samples = antenna, samples

    def charge(self, seconds):
        pass

    def stop(self, name):
        self.playing = None


def frame_part(**changes):
    return m.FramePart(replace(m.Frame(1, 16, 1, bytes(128), 0, b"\xff"), **changes), 0, 4.0, 0)


def node(carrier_hz=None, max_gain_db=None):
    air, data = Antenna(), builtin_dataset("bench", 0).share_of("d1")
    limits = TransmitLimits(carrier_hz, max_gain_db, 4e6)
    transmitter = Transmitter(lambda: LoopbackRadio(air, "d1"), limits)
    consent = Consent(Ledger(Path("unused"), None))
    return Agent(m.Hello("d1", 1, 0, data.features), lambda *_: data, transmitter, consent), air


@pytest.mark.parametrize(("ceiling_db", "sent_db"), [(-25, -25), (None, -10), (50, 0)])
def test_the_gain_ceiling_holds(ceiling_db, sent_db):
    agent, air = node(max_gain_db=ceiling_db)
    assert agent.handle(WELCOME).max_gain_db == sent_db
    probes = [m.Probe(kind, 90, 0, symbols=16, run=7, token=2) for kind in ("comb", "sync")]
    for order in (
        replace(ORDER, gain_db=90),
        *probes,
        replace(ORDER, page=frame_part(), gain_db=90),
    ):
        agent.handle(order)
        assert air.playing.gain_db == sent_db
        agent.handle(m.Mute(run=7))
        assert air.playing is None


@pytest.mark.parametrize(
    ("radio", "words"),
    [
        (RadioSettings(carrier_hz=2.4e9), "may only use 915 MHz"),
        (RadioSettings(sample_rate_hz=20e6), "wider"),
    ],
)
def test_only_the_named_band_is_used(radio, words):
    agent, air = node(carrier_hz=915e6)
    with pytest.raises(InputError, match=words):
        agent.handle(replace(WELCOME, settings=Settings(radio=radio)))
    assert agent.handle(ORDER) is None
    assert air.playing is None


@pytest.mark.parametrize(
    "message",
    [
        replace(ORDER, offset_hz=5e6),
        replace(ORDER, page=replace(PAGE, pilots=(512,))),
        replace(ORDER, page=replace(PAGE, reserved=b"")),
        replace(ORDER, page=replace(PAGE, count=5000)),
        replace(ORDER, page=frame_part(avoided=b"")),
        replace(ORDER, page=frame_part(symbols=1024)),
        replace(ORDER, page=frame_part(nodes=1000)),
        replace(ORDER, page=frame_part(wanted=b"\xff" * 2000)),
        m.Probe("sync", 0, 0, symbols=1024, run=7, token=2),
        replace(ORDER, request=request(scales=[0.0])),
        replace(ORDER, request=request(scales=[1.0, 1.0])),
        replace(ORDER, request=request(centroids=[1.0, 2, 3])),
        replace(ORDER, request=request(centroids=[[1, 2]])),
        replace(ORDER, request=request(centroids=[[np.nan, 2]])),
        replace(ORDER, request=None),
        replace(WELCOME, settings=Settings(numerals=Numerals(base=4))),
    ],
)
def test_nonsense_never_reaches_the_radio(message):
    agent, air = node()
    agent.handle(WELCOME)
    with pytest.raises(PeerError):
        agent.handle(message)
    assert air.playing is None


def test_an_order_from_another_run_mutes_and_is_not_obeyed():
    agent, air = node()
    agent.handle(WELCOME)
    agent.handle(ORDER)
    assert agent.handle(replace(ORDER, run=8)) is None
    assert air.playing is None


def test_the_update_stays_off_the_control_link():
    agent, _ = node()
    agent.handle(WELCOME)
    told = unpack_arrays(agent.handle(ORDER).arrays)
    assert sorted(told) == ["inertia", "report"]
    assert told["report"][:-1].sum() == 225


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.integers(6, len(encode(ORDER)) - 1), st.integers(0, 255))
def test_a_corrupted_order_is_obeyed_safely_or_refused(place, byte):
    agent, air = node()
    agent.handle(WELCOME)
    data = bytearray(encode(ORDER))
    data[place] = byte
    with contextlib.suppress(PeerError):
        agent.handle(m.decode_from_server(bytes(data)))
    assert air.playing is None or (
        air.playing.gain_db <= -10 and np.abs(air.samples.view("f4")).max() < 1
    )
