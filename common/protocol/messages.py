"""Every message of the control link. docs/architecture.md shows their order.

Bounds on numbers also keep out NaN, which fails every comparison.
"""

import sys
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from common import limits
from common.plugins.registry import Need
from common.protocol.wire import Arrays, MessageDecoder
from common.settings.experiment import GainDb, Name, Settings

Counter = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Amount = Annotated[float, Meta(ge=0, le=1e290)]
Signed = Annotated[float, Meta(ge=-1e12, le=1e12)]
Text = Annotated[str, Meta(max_length=2000)]
Rows = Annotated[int, Meta(ge=0, le=limits.MAX_ROWS)]
BackoffDb = Annotated[float, Meta(ge=0, le=100)]
Scale = Annotated[float, Meta(gt=0, le=sys.float_info.max)]
Count = Annotated[int, Meta(ge=1, le=limits.MAX_TONES)]
Symbols = Annotated[int, Meta(ge=2, le=1024, multiple_of=2)]
Features = Annotated[tuple[Text, ...], Meta(max_length=limits.MAX_FEATURES)]

MAX_PILOT_ENERGY = 1000.0
MAX_TRACE_LENGTH = 8000
HEARTBEAT_S = 1.0
FELL_SILENT = "muted for want of orders"  # among the faults of a `Ready`
SERVER_RADIO = "(server)"  # its name on the simulated air


class Message(msgspec.Struct, frozen=True, forbid_unknown_fields=True, tag=True):
    pass


class Part(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    pass


# From a node


class Hello(Message, frozen=True):
    """Asks to join, and is the heartbeat of an idle node."""

    name: Name
    instance: Counter  # new for each process, to tell a restart from a reconnection
    run: Counter  # the run that the node has joined; 0 for none
    features: Features | None  # None unless a `Hold` wants them; empty if it has no file


class Joined(Message, frozen=True):
    run: Counter
    points: Rows
    digest: Text
    serial: Text
    sample_rate_hz: Amount
    min_gain_db: GainDb
    max_gain_db: GainDb  # the node's ceiling
    timing: Literal["none", "pps", "shared"]
    skipped_rows: Rows = 0
    keeps_phase: bool = False  # so its driver says
    # Those that it stands for, with their points. Empty if it is a device itself.
    devices: Annotated[dict[Name, Rows], Meta(max_length=limits.MAX_DEVICES)] = {}
    firmware: Text = ""
    software: Text = ""  # its versions


class Failure(Part, frozen=True):
    """A `PluginError`."""

    cause: Text
    detail: Text
    trace: Annotated[str, Meta(max_length=MAX_TRACE_LENGTH)]
    cure: Text
    device: Text = ""  # the first at which it was raised, if the node's others go on


class Ready(Message, frozen=True):
    """Answers the order with this token."""

    run: Counter
    token: Counter
    round: Counter = 0
    sits_out: bool = False
    failure: Failure | None = None  # why it sits out, unless that was rehearsed
    arrays: Arrays = msgspec.field(default_factory=dict)  # the task's; only to a request
    papr_db: tuple[Amount, Amount] | None = None  # with the QPSK phases, and without
    time_s: Signed | None = None
    faults: Annotated[tuple[Text, ...], Meta(max_length=8)] = ()
    absent: bytes = b""  # a mask of its devices
    needs_backoff_db: BackoffDb = 0.0  # if it does not play, since its devices' sum would clip
    peaks: tuple[Amount, ...] = ()  # to a request whose coding `follows`
    clipped: Counter | None = None  # telemetry: values that were past v_max


class Leaving(Message, frozen=True):
    reason: Text


# From the server


class Welcome(Message, frozen=True):
    run: Counter  # new for each server process
    settings: Settings
    features: Features
    needs: Annotated[tuple[Need, ...], Meta(max_length=8)] = ()
    series: Counter = 0  # the same for all the server processes of one run


class Hold(Message, frozen=True):
    """Answers a heartbeat."""

    wants_features: bool = False  # never in a private run: a node has guessed them from its rows


class Refusal(Message, frozen=True):
    reason: Text
    final: bool = True


class Coding(Part, frozen=True):
    """How the plain values that a task returns go on tones."""

    encoding: Need
    size: Count
    v_max: Scale | tuple[Scale, ...]  # for all values, or for each run of them. (): it `follows`
    repeats: Count
    runs: tuple[Count, ...] = ()  # their lengths

    @property
    def follows(self) -> bool:
        """The devices first tell each run's peak, and the largest of those is its v_max."""
        return self.v_max == ()


class Request(Part, frozen=True):
    """Names a task that the node already has, and gives it the broadcast."""

    task: Need
    round: Counter = 0
    arrays: Arrays = msgspec.field(default_factory=dict)
    coding: Coding | None = None  # None: the task chooses its own tones


class Page(Part, frozen=True, tag=True):
    """The payload tones `again`, then `count` from `first` on, on bins that are not `reserved`."""

    key: Counter
    first: Annotated[int, Meta(ge=0, le=limits.MAX_TONES)]
    count: Counter
    reserved: bytes
    pilots: Annotated[tuple[Counter, ...], Meta(max_length=8)]
    pilot_energy: Annotated[float, Meta(ge=0, le=MAX_PILOT_ENERGY)]
    again: Annotated[tuple[Counter, ...], Meta(max_length=4096)] = ()  # erased on an earlier page


class Frame(Part, frozen=True):
    """All that `FrameLayout` needs, which is the same at every node."""

    key: Counter
    symbols: Symbols
    nodes: Annotated[int, Meta(ge=1, le=1024)]
    avoided: bytes  # a mask of the bins
    first: Annotated[int, Meta(ge=0, le=limits.MAX_TONES)]
    wanted: Annotated[bytes, Meta(max_length=limits.MAX_TONES // 8 + 1)]  # a mask, from `first` on


class FramePart(Part, frozen=True, tag=True):
    """One node's."""

    frame: Frame
    place: Counter  # among the nodes, which take turns at the pilots
    pilot_energy: Annotated[float, Meta(ge=0, le=MAX_PILOT_ENERGY)]
    rotation: Counter  # the sample of its running loop at which the frame begins


class Order(Message, frozen=True, kw_only=True):
    run: Counter = 0
    token: Counter = 0  # 0: no answer is wanted


class Probe(Order, frozen=True):
    """Send a calibration signal."""

    kind: Literal["comb", "sounding", "sync"]
    gain_db: GainDb
    offset_hz: Signed
    start_s: Signed | None = None  # None: loop
    symbols: Symbols = 2  # of the sync, which starts the loop that frames are then written into


class Transmit(Order, frozen=True):
    round: Counter  # 0: pilots alone
    call: Counter  # counts the tries at reaching a quorum
    request: Request | None  # None once the node has answered it
    page: Page | FramePart | None  # None: only work the answer out
    gain_db: GainDb
    offset_hz: Signed
    start_s: Signed | None  # None: loop
    backoff_db: BackoffDb = 0.0  # of the payload's samples, which the gain makes up for
    response: Annotated[tuple[Amount, ...], Meta(max_length=4096)] = ()  # of its path, to undo
    v_max: tuple[Scale, ...] = ()  # that has followed the peaks


class Mute(Order, frozen=True):
    pass


class SetTime(Order, frozen=True):
    next_pps_s: Signed


class Query(Order, frozen=True):
    """Answer over the control link alone."""

    request: Request


class Goodbye(Order, frozen=True):
    pass


NodeMessage = Hello | Joined | Ready | Leaving
ServerMessage = Welcome | Hold | Refusal | Probe | Transmit | Mute | SetTime | Query | Goodbye

# Under the socket's own limit, which hangs up without giving a reason.
decode_from_node: MessageDecoder[NodeMessage] = MessageDecoder(
    NodeMessage, limits.MAX_MESSAGE_BYTES // 4
)
decode_from_server: MessageDecoder[ServerMessage] = MessageDecoder(
    ServerMessage, limits.MAX_MESSAGE_BYTES
)
