"""Which nodes a run is for, and what it demands of them. Each check raises its reason."""

import collections
import secrets
from collections.abc import Callable
from dataclasses import dataclass, field

import msgspec

from common.errors import PeerError
from common.phy.tone_grid import ToneGrid
from common.plugins.registry import Need
from common.protocol import messages as m
from common.settings.experiment import Data, Network, NodeRadio, Settings
from edge_server.nodes import KnownData
from hardware.radio import RadioInfo

CANNOT_BURST = (
    "cannot start on time, which radio.framing: burst needs. A stock Pluto has no timed "
    "transmission, and a USRP needs a shared PPS (radio.time_source). Use radio.framing: cyclic"
)
_START_THEM = "Check that each node runs, and its --server address. It then joins by itself."
_SHARED_DATA = ("builtin", "devices", "range", "devices_per_node", "split", "alpha", "label_column")


@dataclass
class Admission:
    settings: Settings
    count: int  # how many nodes to wait for
    names: tuple[str, ...] = ()  # those of them that are known beforehand
    only_named: bool = False
    features: tuple[str, ...] | None = None  # None: as most nodes have; (): no data is needed
    needs: tuple[Need, ...] = ()
    # By an absent node's name. Whoever starts the nodes knows it best.
    cure_for: Callable[[str], str] = lambda name: _START_THEM
    known: dict[str, KnownData] = field(default_factory=dict)  # by name, from a checkpoint
    series: int = field(default_factory=lambda: secrets.randbits(62))  # a resumed run keeps it

    def __post_init__(self) -> None:
        if self.features is None and self.settings.privacy.epsilon:
            self.features = tuple(self.settings.data.range or ())

    def wants_features(self, hello: m.Hello) -> bool:
        return hello.features is None and self.features != () and not self.settings.privacy.epsilon

    def shared_settings(self) -> Settings:
        """The experiment without the server's paths and addresses."""
        own, replace = self.settings, msgspec.structs.replace
        data = Data(**{key: getattr(own.data, key) for key in _SHARED_DATA})
        return replace(
            own,
            init=None,
            air=replace(own.air, interference=None),
            data=data,
            radio=replace(own.radio, address=None, calibration=None),
            network=Network(deadline_s=own.network.deadline_s, dropout=own.network.dropout),
            nodes=dict.fromkeys(own.nodes if own.data.builtin else (), NodeRadio()),
        )

    def choose_features(self, offers: list[tuple[str, ...]]) -> None:
        offered = sorted(self._without_label(offer) for offer in offers if offer)
        if offers and not offered:
            self.features = ()
        elif offered:
            votes = collections.Counter(map(_folded, offered))
            self.features = max(offered, key=lambda offer: votes[_folded(offer)])

    def check_hello(self, hello: m.Hello, key_name: str | None, others: int) -> None:
        if key_name not in (None, hello.name):
            raise PeerError(f"its key is listed as {key_name!r}, and may not use another name")
        if hello.name == m.SERVER_RADIO or (self.only_named and hello.name not in self.names):
            raise PeerError("its name is not among the experiment's nodes")
        if others >= max_nodes(self.settings):
            raise PeerError("the band has no room for more pilots; raise radio.fft_size")

    def check_features(self, hello: m.Hello) -> None:
        if self.features and hello.features:
            wanted, offered = _folded(self.features), _folded(self._without_label(hello.features))
            if not wanted <= offered or (wanted != offered and not self.settings.data.columns):
                raise PeerError(
                    f"it has the features {list(hello.features)}, but the run has "
                    f"{list(self.features)}; choose with --columns"
                )

    def _without_label(self, features: tuple[str, ...]) -> tuple[str, ...]:
        """A node that was not told of the labels offers them as a feature."""
        label = (self.settings.data.label_column or "").casefold()
        return tuple(name for name in features if name.casefold() != label)

    def check_joined(self, facts: m.Joined, server: RadioInfo, serials: dict[str, str]) -> None:
        if owner := (serials | {server.serial: "the server"}).get(facts.serial or "?"):
            raise PeerError(
                f"its radio has the serial number {facts.serial!r}, as {owner}'s has; "
                "give each radio its own address"
            )
        if self.settings.radio.framing == "burst" and facts.timing == "none":
            raise PeerError(f"its radio {CANNOT_BURST}")
        if abs(facts.sample_rate_hz / server.sample_rate_hz - 1) > 2e-5:
            raise PeerError(
                f"its radio runs at {facts.sample_rate_hz:.0f} S/s and the server's at "
                f"{server.sample_rate_hz:.0f}; choose a radio.sample_rate_hz that both can do"
            )
        if facts.min_gain_db > facts.max_gain_db:
            raise PeerError("its range of gains is empty")


def max_nodes(settings: Settings) -> int:
    """Each node takes a pilot, and keeps its last one empty; half the band is left for the rest."""
    return len(ToneGrid(settings.radio).usable) // 4


def _folded(features: tuple[str, ...]) -> frozenset[str]:
    return frozenset(name.casefold() for name in features)
