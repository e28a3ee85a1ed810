import contextlib

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from common.errors import PeerError
from common.plugins.registry import Need
from common.protocol import messages as m
from common.protocol.wire import encode, pack_arrays
from common.settings.experiment import Air, Settings
from hardware.air import remote as air_link
from hardware.air.port import Antenna
from hardware.air.presets import with_air_defaults
from hardware.air.remote import answer
from hardware.air.simulated_air import SimulatedAir

ARRAYS = pack_arrays({"w": np.ones((2, 2)), "n": 3})
TASK = Need("task", "t", "1")
PAGE = m.Page(1, 0, 40, bytes(128), (20, 30), 1.0)
ANTENNA = Antenna("a", 915e6, 2e6, -10.0)
EXAMPLES = [
    (m.decode_from_node, m.Hello("a", 1, 0, ("x", "y"))),
    (
        m.decode_from_node,
        m.Joined(1, 5, "digest", "s", 2e6, -89, -10, "none"),
    ),
    (m.decode_from_node, m.Ready(1, 2, 3, arrays=ARRAYS)),
    (m.decode_from_server, m.Welcome(1, Settings(), ("x", "y"))),
    (m.decode_from_server, m.Transmit(1, 0, m.Request(TASK, 1, ARRAYS), PAGE, -9, 0, None)),
    (air_link.decode_request, air_link.Play(ANTENNA, bytes(64))),
    (air_link.decode_request, air_link.Listen(ANTENNA, 64)),
    (air_link.decode_reply, air_link.AirReply(bytes(64))),
]
seeded = settings(derandomize=True, deadline=None, max_examples=120)
edits = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 3), st.binary(max_size=4)), max_size=4)


def mutated(data, changes):
    for place, cut, insert in changes:
        at = 6 + int(place * (len(data) - 6))
        data = data[:at] + insert + data[at + cut :]
    return data


@pytest.mark.parametrize(("decode", "message"), EXAMPLES)
def test_every_decoder_survives_any_bytes(decode, message):
    good = encode(message)
    assert decode(good) == message

    @seeded
    @given(st.binary() | st.binary().map(good[:6].__add__) | edits.map(lambda e: mutated(good, e)))
    def survives(data):
        with contextlib.suppress(PeerError):
            assert isinstance(decode(data), m.Message)

    survives()


@pytest.mark.parametrize(("decode", "message"), EXAMPLES)
def test_deep_nesting_and_false_lengths_are_refused(decode, message):
    header = encode(message)[:6]
    for body in (b"\x81\xa1a" * 100_000, b"\x81\xa1a\xdd\xff\xff\xff\xff", b"\xdf\xff\xff\xff\xff"):
        with pytest.raises(PeerError, match="malformed"):
            decode(header + body)


@seeded
@given(edits)
def test_the_air_answers_any_request_and_keeps_working(changes):
    air = SimulatedAir(with_air_defaults(Air("lab"), "awgn"), 0)
    answer(air, mutated(encode(air_link.Play(ANTENNA, np.ones(8, "c8").tobytes())), changes), None)
    heard = answer(
        air, encode(air_link.Listen(msgspec.structs.replace(ANTENNA, name="b"), 64)), None
    )
    assert len(air_link.unpack_samples(heard.samples)) == 64
