"""A node's state on the link: one record for each node, and one table of what changes it.

A record has four states at once. `presence` is the control link's, `lock` says whether the server
knows the node's frequency and level, `phase` whether it knows where its loop is, and `output` what
its radio was last told. An event moves each state that its row of the table names, and no other.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import msgspec
import numpy as np

from common.arrays import Ints
from common.protocol import messages as m

Event = Literal[
    "hello", "joined", "no answer", "spoke", "left", "measured", "pilots lost", "all is new",
    "play", "synced", "overwrite", "slipped", "stop", "stopped",
]  # fmt: skip

_ADRIFT = {"aligned": "adrift"}
_UNMEASURED = {"locked": "unmeasured", "lost": "unmeasured"} | _ADRIFT
_PLAYING = {"muted": "playing", "muting": "playing"}
TRANSITIONS: dict[Event, dict[str, str]] = {
    "hello": {"absent": "greeted"},  # one that passes the checks
    "joined": {"greeted": "joined"},  # its answer to the welcome
    "no answer": {"joined": "silent"} | _ADRIFT,  # by an order's deadline
    "spoke": {"silent": "joined"},
    "left": {"greeted": "absent", "joined": "absent", "silent": "absent"} | _UNMEASURED,
    "measured": {"unmeasured": "locked", "lost": "locked"},
    "pilots lost": {"locked": "lost"},  # a short search may find it again
    "all is new": _UNMEASURED,  # the server's antennas or its time have changed
    "play": _PLAYING | _ADRIFT,  # a new loop
    "synced": {"adrift": "aligned"},
    "overwrite": _PLAYING,  # a frame, into the loop that runs
    "slipped": _ADRIFT,
    "stop": {"playing": "muting"},
    "stopped": {"muting": "muted"},  # it has said so, or the server has listened for it
}


class KnownData(msgspec.Struct, omit_defaults=True):
    """What a node has said of its points. It outlasts the node's stay, and the server's."""

    digest: str
    points: int
    skipped_rows: int = 0
    devices: dict[str, int] = {}  # as in `Joined`


@dataclass
class NodeRecord:
    name: str
    data: KnownData | None = None  # None until it first joins
    presence: str = "absent"
    lock: str = "unmeasured"
    phase: str = "adrift"
    output: str = "muted"

    # On the control link
    hello: m.Hello | None = None
    peer: bytes = b""
    heard_s: float = 0.0
    facts: m.Joined | None = None  # of this stay
    stays: int = 0  # how often it has joined
    departure: str = ""  # the reason that it gave, until it is back
    data_has_changed: bool = False
    present: dict[str, int] = field(default_factory=dict)  # its `devices` in its latest answer

    # On the air. Times are counts of captures.
    trouble: str = ""  # why it is left out
    left_out_until: int = 0
    searches: int = 0  # since its pilots last showed
    seen_at: int = 0
    ordered_pilots: Ints | None = None  # the latest
    seen_pilots: Ints | None = None  # the latest that showed
    faint_for: int = 0
    went_unmuted: bool = False  # so its radio may loop on, though a fade hides it for now
    frozen_for: int = 0  # for so long it is presumed to loop an old page

    def on(self, event: Event) -> None:
        moves = TRANSITIONS[event]
        self.went_unmuted &= self.presence != "joined"
        states = self.presence, self.lock, self.phase, self.output
        self.presence, self.lock, self.phase, self.output = (moves.get(s, s) for s in states)

    @property
    def devices(self) -> dict[str, int]:
        """Those that it stands for, or else itself; with their points."""
        return (self.data.devices or {self.name: self.data.points}) if self.data else {}

    @property
    def emulates(self) -> bool:
        return bool(self.data and self.data.devices)

    @property
    def old_pilots(self) -> Ints | None:
        """Where it shows if its radio still loops an earlier page."""
        ordered, seen = self.ordered_pilots, self.seen_pilots
        if ordered is None or seen is None or seen is ordered:
            return ordered
        return np.union1d(ordered, seen)

    @property
    def status(self) -> str:
        """As users are shown it."""
        if self.presence != "joined":
            return self.presence
        return "left out" if self.trouble else "joined" if self.lock == "unmeasured" else "on air"


class Roster(dict[str, NodeRecord]):
    """The records, by name."""

    def having(self, **states: Any) -> list[str]:
        """The sorted names of those in all these states."""
        wanted = states.items()
        return sorted(name for name, node in self.items() if wanted <= vars(node).items())

    def on(self, event: Event, names: Iterable[str]) -> None:
        for name in names:
            self[name].on(event)

    def known(self) -> dict[str, KnownData]:
        """Of every node that has ever joined."""
        return {name: node.data for name, node in self.items() if node.data}

    def troubles(self) -> dict[str, str]:
        return {name: node.trouble for name, node in self.items() if node.trouble}

    def unaccounted(self) -> list[NodeRecord]:
        """Those that have gone without saying that their radio has stopped."""
        return [x for x in self.values() if x.presence != "joined" and x.output != "muted"]

    def suspects(self) -> list[str]:
        return [name for name, x in self.items() if x.went_unmuted and x.presence != "joined"]

    def frozen(self) -> list[str]:
        return [name for name, node in self.items() if node.frozen_for]
