"""Talk to the nodes together: wait for them to join, give orders, and gather the answers."""

import collections
import threading
from collections.abc import Callable, Iterable, Mapping

import msgspec

from common.errors import PeerError, changed_since_start, events, log
from common.jobs.link import Reader, ValueT
from common.protocol import messages as m
from common.protocol.attendance import quorum_of
from common.protocol.wire import unpack_arrays
from common.signals import Stopped
from common.wording import natural_key
from edge_server.control.membership import Membership
from edge_server.control.router import Transport

_POLL_S = 0.1
_REMINDER_S = 15.0
_MOST_NAMED = 12


class Dispatcher:
    def __init__(self, transport: Transport, membership: Membership, stop: threading.Event) -> None:
        self._transport, self.membership, self.stop = transport, membership, stop
        self.admission, self.settings = membership.admission, membership.admission.settings
        self._token = 0
        self.nodes = membership.nodes
        self.now_s = transport.now_s

    @property
    def size(self) -> int:
        return max(self.admission.count, len(self.nodes.known()))

    @property
    def quorum(self) -> int:
        return quorum_of(self.settings, self.size)

    def joined(self) -> list[str]:
        return self.nodes.having(presence="joined")

    def missing(self, present: Iterable[str]) -> str:
        """Name those who are not among `present`."""
        return ", ".join(self._absent(present).values())

    def absences(self, lead: str = "No answer from") -> list[str]:
        """Who has not joined, in a line for each cure."""
        here, by_cure = self.joined(), collections.defaultdict(list)
        for name, said in self._absent(here).items() if len(here) < self.size else ():
            by_cure[self.admission.cure_for(name)].append(said)
        return [f"{lead} {', '.join(whom)}. {cure}".strip() for cure, whom in by_cure.items()]

    def _absent(self, present: Iterable[str]) -> dict[str, str]:
        """What to say of each, by name; and under no name, of the rest."""
        here, known = set(present), {*self.admission.names, *self.nodes.known()}
        left = {n: f" (it left: {x.departure})" for n, x in self.nodes.items() if x.departure}
        names = sorted({*known, *left} - here, key=natural_key)
        absent = {name: f"{name!r}{left.get(name, '')}" for name in names[:_MOST_NAMED]}
        if (rest := max(self.size - len(here), len(names)) - len(absent)) > 0:
            absent[""] = f"{rest} {'more' if len(names) > _MOST_NAMED else 'that never connected'}"
        return absent

    def gather(self) -> None:
        """Wait for every node. When the time is up, a quorum will do."""
        membership, admission = self.membership, self.admission
        timeout_s = self.settings.network.join_timeout_s
        end_s, remind_s = self.now_s() + timeout_s, self.now_s() + _REMINDER_S
        while len(self.joined()) < admission.count and not self.nodes.having(data_has_changed=True):
            late = self.now_s() >= end_s
            hellos = {name: node.hello for name, node in self.nodes.items() if node.hello}
            offers = [hello.features for hello in hellos.values() if hello.features is not None]
            if admission.features is None and (late or len(offers) >= admission.count):
                admission.choose_features(offers)
                if admission.features is not None:
                    membership.welcome_all()
                    end_s = max(end_s, self.now_s() + self.settings.network.deadline_s)
                    late = False
            if late:
                break
            if self.now_s() > remind_s:
                log.info("Waiting for %s.", self.missing(hellos) or "the nodes' radios")
                remind_s += _REMINDER_S
            self._pump(_POLL_S, 0)
        membership.run_has_begun = True
        if changed := self.nodes.having(data_has_changed=True):
            raise changed_since_start(f"the data of node {changed[0]!r}")
        if len(here := self.joined()) < admission.count:
            said = f"After {timeout_s:g} s, no answer from {self.missing(here)}."
            if len(here) < self.quorum:
                cure = "Start them and check their --server, or raise network.join_timeout_s."
                raise PeerError(said, cure)
            events.warning("%s They may join later.", said)

    def ask(
        self,
        orders: Mapping[str, m.Order],
        check: Callable[[str, m.Ready], None] | None = None,
        extra_s: float = 0.0,
    ) -> dict[str, m.Ready]:
        """The answers that come in time and pass `check`, which raises `PeerError` if not."""
        self._token += 1
        joined = set(self.joined())
        asked = {n for n in orders if n in joined and self._send(n, orders[n], self._token)}
        waiting = set(asked)
        answers: dict[str, m.Ready] = {}
        end_s = self.now_s() + self.settings.network.deadline_s + extra_s
        while waiting and (left_s := end_s - self.now_s()) > 0:
            answer = self._pump(min(left_s, _POLL_S), self._token)
            if answer is None:
                waiting.intersection_update(self.joined())
                continue
            name, ready = answer
            try:
                if name not in asked or name in answers:
                    raise PeerError("an answer that it was not asked for")
                if check:
                    check(name, ready)
                answers[name] = ready
                self.nodes[name].on("stopped")
            except PeerError as error:
                answers.pop(name, None)
                self.membership.turn_away(name, f"it sent {error}")
            waiting.discard(name)
            if ready.faults:
                log.info("The radio of node %r reports: %s.", name, ", ".join(ready.faults))
        self.membership.awaited_token = self._token
        for name in sorted(waiting):
            self.membership.fall_silent(name, "missed the deadline")
        return {name: answers[name] for name in sorted(answers) if self.nodes[name].facts}

    def query(self, request: m.Request, read: Reader[ValueT]) -> dict[str, ValueT]:
        """Ask every node over the control link alone."""
        told: dict[str, ValueT] = {}

        def keep(name: str, ready: m.Ready) -> None:
            told[name] = read(name, unpack_arrays(ready.arrays))

        return {n: told[n] for n in self.ask(dict.fromkeys(self.joined(), m.Query(request)), keep)}

    def release(self) -> None:
        """Mute whoever plays, without waiting."""
        for name in self.nodes.having(output="playing"):
            self._send(name, m.Mute(), 0)

    def silence(self, keep: Iterable[str] = ()) -> None:
        """Make sure that nobody plays, apart from `keep`."""
        if names := {n for n in self.joined() if self.nodes[n].output != "muted"}.difference(keep):
            self.ask(dict.fromkeys(sorted(names), m.Mute()))

    def pause(self, seconds: float) -> None:
        """Let nodes join, return or leave."""
        end_s = self.now_s() + seconds
        while (left_s := end_s - self.now_s()) > 0:
            self._pump(min(left_s, _POLL_S), 0)

    def catch_up(self) -> None:
        """Deal with what has already arrived; a flood cannot hold this up for long."""
        for _ in range(4 * self.size + 16):
            if (incoming := self._transport.receive(0)) is None:
                return
            self.membership.receive(incoming, 0)

    def _send(self, name: str, order: m.Order, token: int) -> bool:
        node, page = self.nodes[name], getattr(order, "page", None)
        if isinstance(page, m.FramePart):
            node.on("overwrite")
        elif page or isinstance(order, m.Probe):
            node.on("play")
        else:
            node.on("stop")
        stamped = msgspec.structs.replace(order, run=self.membership.run, token=token)
        sent = self.membership.send(name, stamped)
        if not sent:
            self.membership.fall_silent(name, "has lost its connection")
        return sent

    def _pump(self, timeout_s: float, token: int) -> tuple[str, m.Ready] | None:
        if self.stop.is_set():
            raise Stopped
        incoming = self._transport.receive(timeout_s)
        return self.membership.receive(incoming, token) if incoming else None
