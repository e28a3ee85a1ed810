"""Who is in the run. A member's states, and what moves it between them:

(none)   -- Hello that passes the checks -->   greeted
greeted  -- Welcome, answered by Joined  -->   joined
joined   -- an order's deadline passes   -->   silent
silent   -- any message                  -->   joined
any      -- Leaving, or a broken rule    -->   (none)
"""

from dataclasses import dataclass
from typing import Literal, TypeVar

import msgspec

from common.errors import PeerError, log
from common.protocol import messages as m
from common.protocol.wire import encode
from edge_server.control.admission import Admission
from edge_server.control.router import Incoming, Transport
from hardware.radio import RadioInfo

_FLOOD_MESSAGES = 100  # unasked for, at once
_STEADY_MESSAGES_PER_S = 20
_REMEMBERED = 1000

KeyT = TypeVar("KeyT")
ValueT = TypeVar("ValueT")


@dataclass
class Member:
    hello: m.Hello
    peer: bytes
    heard_s: float
    state: Literal["greeted", "joined", "silent"] = "greeted"
    facts: m.Joined | None = None


class Membership:
    def __init__(
        self, transport: Transport, admission: Admission, run: int, server: RadioInfo
    ) -> None:
        self._transport, self.admission, self.run, self._server = transport, admission, run, server
        self.members: dict[str, Member] = {}
        self.points: dict[str, int] = {}  # of every node that has ever joined
        self.departures: dict[str, str] = {}  # the reasons that nodes gave, until they are back
        self.run_has_begun = False
        self.awaited_token = 0  # of the last order whose wait was not cut short by the user
        self._from_checkpoint = set(admission.digests)
        self._names: dict[bytes, str] = {}  # by peer
        self._turned_away: dict[bytes, None] = {}
        self._claims: dict[int, float] = {}  # when a newcomer first asked for a name in use
        self._allowance: dict[bytes, tuple[float, float]] = {}
        self._said_s: dict[str, float] = {}

    def send(self, name: str, message: msgspec.Struct) -> bool:
        return name in self.members and self._transport.send(
            self.members[name].peer, encode(message)
        )

    def receive(self, incoming: Incoming, token: int) -> tuple[str, m.Ready] | None:
        """Deal with any message, and pass on an answer to the order with this token."""
        peer = incoming.peer
        if peer in self._turned_away:
            return None
        name = self._names.get(peer)
        try:
            message = m.decode_from_node(incoming.data)
            if name is not None:
                self._note_life(self.members[name])
                if (
                    isinstance(message, m.Ready)
                    and token
                    and (message.run, message.token) == (self.run, token)
                ):
                    return name, message
            self._charge(peer)
            if isinstance(message, m.Hello):
                known_as, name = name, message.name
                if known_as not in (None, name):
                    raise PeerError(f"it joined as {known_as!r}")
                self._greet(incoming, message)
            elif name is not None:
                self._from_member(name, message)
        except PeerError as error:
            self._refuse(peer, name, str(error))
        return None

    def turn_away(self, name: str, reason: str) -> None:
        self._refuse(self.members[name].peer, name, reason)

    def welcome_all(self) -> None:
        """Call once the features are chosen."""
        for name in list(self.members):
            try:
                self._welcome(self.members[name])
            except PeerError as error:
                self.turn_away(name, str(error))

    def fall_silent(self, name: str, why: str) -> None:
        if name in self.members and self.members[name].state == "joined":
            self.members[name].state = "silent"
            log.warning("Node %r %s; going on without it.", name, why)
            self.send(name, m.Mute(run=self.run))

    def _note_life(self, member: Member) -> None:
        member.heard_s = self._transport.now_s()
        if member.state == "silent":
            member.state = "joined"
            log.info("Node %r is back.", member.hello.name)

    def _greet(self, incoming: Incoming, hello: m.Hello) -> None:
        member = self.members.get(hello.name)
        self.admission.check_hello(hello, incoming.key_name, len(self.members) - bool(member))
        if member and member.hello.instance != hello.instance and not self._has_died(member, hello):
            self._transport.send(incoming.peer, encode(m.Hold()))
            return
        if not (member and member.facts and (member.peer, self.run) == (incoming.peer, hello.run)):
            self._remove(hello.name)
            self._names[incoming.peer] = hello.name
            member = self.members[hello.name] = Member(
                hello, incoming.peer, self._transport.now_s()
            )
            if self.admission.features is not None:
                self._welcome(member)
                return
        self.send(hello.name, m.Hold())

    def _has_died(self, holder: Member, newcomer: m.Hello) -> bool:
        """Tell a restart from a duplicate. False: too early to say."""
        now_s = self._transport.now_s()
        claimed_s = self._claims.get(newcomer.instance, now_s)
        _remember(self._claims, newcomer.instance, claimed_s)
        if not self.send(newcomer.name, m.Hold()):
            return True
        if holder.heard_s > claimed_s:
            raise PeerError("another node already has that name; choose another with --name")
        return now_s - claimed_s > self.admission.settings.network.deadline_s + 2 * m.HEARTBEAT_S

    def _welcome(self, member: Member) -> None:
        self.admission.check_features(member.hello)
        settings, features = self.admission.shared_settings(), self.admission.features or ()
        needs, series = self.admission.needs, self.admission.series
        self.send(member.hello.name, m.Welcome(self.run, settings, features, needs, series))

    def _from_member(self, name: str, message: m.Joined | m.Ready | m.Leaving) -> None:
        member = self.members[name]
        if isinstance(message, m.Leaving):
            self._warn(f"Node {name!r} left: {message.reason.rstrip('.')}.")
            _remember(self.departures, name, message.reason.rstrip(".")[:300])
            self._remove(name)
        elif isinstance(message, m.Ready):
            if message.run != self.run or message.token <= self.awaited_token:
                reason = "its answer is to an old round or order, and does not count"
                self._warn(f"Node {name!r}: {reason}.")
                self.send(name, m.Refusal(reason, final=False))
        elif (
            message.run == self.run
            and member.state == "greeted"
            and self.admission.features is not None
        ):
            serials = {o.facts.serial: repr(n) for n, o in self.members.items() if o.facts}
            self.admission.check_joined(name, message, self._server, serials)
            member.facts, member.state = message, "joined"
            self.admission.digests[name], self.points[name] = message.digest, message.points
            self.departures.pop(name, None)
            told = self.admission.features and message.digest  # its owner may withhold the count
            held = f" with {message.points} points" if told else ""
            log.info("Node %r joined%s.", name, held)

    def _charge(self, peer: bytes) -> None:
        now_s = self._transport.now_s()
        left, then_s = self._allowance.get(peer, (_FLOOD_MESSAGES, now_s))
        # Heartbeats pile up while the server is suspended, and then arrive at once.
        most = max(left, _FLOOD_MESSAGES + (now_s - then_s) / m.HEARTBEAT_S)
        left = min(left + _STEADY_MESSAGES_PER_S * (now_s - then_s), most) - 1
        _remember(self._allowance, peer, (left, now_s))
        if left < 0:
            raise PeerError("a flood of messages")

    def _refuse(self, peer: bytes, name: str | None, reason: str) -> None:
        self._warn(f"Turned away {'a stranger' if name is None else f'node {name!r}'}: {reason}.")
        self._transport.send(peer, encode(m.Refusal(reason[:2000])))
        _remember(self._turned_away, peer, None)
        if peer in self._names:
            self._remove(self._names[peer])

    def _remove(self, name: str) -> None:
        if member := self.members.pop(name, None):
            del self._names[member.peer]
            if not self.run_has_begun and name not in self._from_checkpoint:
                self.points.pop(name, None)  # it may only have had the wrong name or file
                self.admission.digests.pop(name, None)

    def _warn(self, text: str) -> None:
        """Once a minute at most, so that a node in a restart loop cannot fill the log."""
        now_s = self._transport.now_s()
        if text not in self._said_s or now_s - self._said_s[text] > 60:
            _remember(self._said_s, text, now_s)
            log.warning("%s", text[:2000])


def _remember(table: dict[KeyT, ValueT], key: KeyT, value: ValueT) -> None:
    """Keep the newest entries only: strangers must not be able to grow the server."""
    table.pop(key, None)
    table[key] = value
    if len(table) > _REMEMBERED:
        del table[next(iter(table))]
