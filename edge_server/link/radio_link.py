"""Keep the nodes fit to transmit together: calibrated, and on the server's time."""

import math
import statistics
from pathlib import Path

import numpy as np

from common.errors import log
from common.protocol import messages as m
from common.settings.experiment import Settings
from edge_server.control.orders import Dispatcher
from edge_server.link.calibrator import Calibrator, NotCalibrated
from edge_server.link.noise import NoiseMeter
from edge_server.link.pages import CapturedPage, PageCapturer
from edge_server.link.receiver import Receiver
from edge_server.phy.calibration import Calibration, read_calibration
from edge_server.phy.tracking import set_gain, stepped_gain

_TRACK_EVERY_CAPTURES = 10  # those already done drift while the others take their turns
_LOST_AFTER_CAPTURES, _LOST_AFTER_S = 60, 15.0  # crystals wander while nobody listens
_LEFT_OUT_CAPTURES = {False: 200, True: 20}  # by whether the cause may soon pass
_MOST_SEARCHES = 3  # in a row, for a node whose pilots never show


class RadioLink:
    def __init__(self, settings: Settings, dispatcher: Dispatcher, receiver: Receiver) -> None:
        self.settings, self.dispatcher, self.receiver = settings, dispatcher, receiver
        self.noise = NoiseMeter(dispatcher, receiver)
        self.calibration = self.noise.set_receiver()
        self.calibrator = Calibrator(dispatcher, receiver, self.noise, self.calibration)
        self.capturer = PageCapturer(dispatcher, receiver, self.noise, self.calibration)
        self.troubles: dict[str, str] = {}  # why each node is left out
        self._left_out_until: dict[str, int] = {}
        self._prepared: dict[str, m.Joined] = {}  # the very object: a rejoin brings a new one
        self._lost: dict[str, m.Joined] = {}  # likewise, for those that were prepared once
        self._searches: dict[str, list[int]] = {}  # the capture at which each was found again
        self.can_track = settings.radio.correct_frequency and settings.radio.level_power
        self._antennas = len(receiver.antennas.live)
        self._openings, self._used_s = 0, dispatcher.now_s()
        self._common_gain_db: float | None = None
        if settings.radio.calibration:
            self._adopt(read_calibration(Path(settings.radio.calibration)))

    def ready_nodes(self) -> list[str]:
        """The nodes that can take part, after preparing any that are new or were lost."""
        self.dispatcher.catch_up()
        self._keep_own_time()
        captures = self.receiver.captures
        names = [n for n in self.dispatcher.joined() if self._left_out_until.get(n, 0) <= captures]
        if (antennas := len(self.receiver.antennas.live)) < self._antennas:
            self._antennas, self._prepared, self._lost = (
                antennas,
                {},
                {},
            )  # the paths are others now
        if self.dispatcher.now_s() - self._used_s > _LOST_AFTER_S:
            self.forget(names)
        seen_at = self.capturer.seen_at
        self.forget([n for n in names if captures - seen_at.get(n, 0) > _LOST_AFTER_CAPTURES])
        for _ in range(_MOST_SEARCHES):  # a node can be lost again while the others are found
            names = [n for n in names if self._left_out_until.get(n, 0) <= captures]
            if new := [name for name in names if not self._is_prepared(name)]:
                self._prepare(new)
        self._used_s = self.dispatcher.now_s()
        return self.fit_nodes()

    def forget(self, names: list[str]) -> None:
        """Search for these again before they next transmit."""
        self._lost |= {name: self._prepared.pop(name) for name in names if name in self._prepared}

    def leave_out(self, name: str, why: str, *, passing: bool = False) -> None:
        """Leave a node out for a while."""
        if self.troubles.get(name) != why:
            log.warning("Node %r is left out: %s.", name, why)
        self.troubles[name] = why
        self._left_out_until[name] = self.receiver.captures + _LEFT_OUT_CAPTURES[passing]
        self._searches.pop(name, None)
        self.forget([name])

    def readmit_all(self) -> None:
        self._left_out_until.clear()

    def sound_pilots(self, names: list[str]) -> CapturedPage | None:
        """A capture of pilots alone. It trims each node's frequency, and shows who is lost."""
        for _ in range(_MOST_SEARCHES):
            take = self.capturer.take(names, None, np.zeros(0, np.int64), at_least=1)[1]
            if take is None:
                break
            if take.verdict.fault in (None, "missing", "drifted"):
                self.forget([name for name in names if name not in take.verdict.readings])
                break
        return take

    def _is_prepared(self, name: str) -> bool:
        return name in self._prepared and self._prepared[name] is self.dispatcher.facts(name)

    def fit_nodes(self) -> list[str]:
        return [name for name in self.dispatcher.joined() if self._is_prepared(name)]

    def _prepare(self, names: list[str]) -> None:
        names = self._share_time(names)
        tracked_at = self.receiver.captures
        for name in names:
            self._calibrate(name)
            due = self.receiver.captures - tracked_at >= _TRACK_EVERY_CAPTURES
            if (
                self.can_track
                and (due or (name == names[-1] and name not in self._lost))
                and self.fit_nodes()
            ):
                self.sound_pilots(self.fit_nodes())
                tracked_at = self.receiver.captures
        if not self.settings.radio.level_power:
            self._give_common_gain()
        self.dispatcher.release()

    def _calibrate(self, name: str) -> None:
        facts, capturer = self.dispatcher.facts(name), self.capturer
        before = self.calibration.nodes[name] if facts and self._lost.get(name) is facts else None
        searches = [at for at in self._searches.get(name, []) if at >= capturer.seen_at[name]]
        try:
            if len(searches) >= _MOST_SEARCHES:
                raise NotCalibrated("it says ready, but its pilots do not show. Check its radio")
            self.calibration.nodes[name] = self.calibrator.measure(name, before)
        except NotCalibrated as why:
            if name in self.dispatcher.joined():
                self.leave_out(name, str(why), passing=why.passing)
            return
        assert facts is not None
        self._prepared[name], capturer.seen_at[name] = facts, self.receiver.captures
        self._searches[name] = [self.receiver.captures] * (len(searches) + 1)
        capturer.check.found_again(name)
        self.troubles.pop(name, None)

    def _give_common_gain(self) -> None:
        """Without levelling, every node gets the gain that suits the middle one."""
        nodes = {name: self.calibration.nodes[name] for name in self._prepared}
        if nodes and self._common_gain_db is None:
            self._common_gain_db = statistics.median(node.gain_db for node in nodes.values())
        for name, node in nodes.items():
            set_gain(node, stepped_gain(self._common_gain_db or 0.0, self._prepared[name]))

    def _keep_own_time(self) -> None:
        if self._openings != self.receiver.openings:
            self._openings = self.receiver.openings
            if self._needs_time and self.receiver.info.timing == "pps":
                self.receiver.radio.wait_for_pps()
                self.receiver.radio.set_time_at_next_pps(0.0)
                self.receiver.radio.wait_for_pps()
                self._prepared.clear()

    @property
    def _needs_time(self) -> bool:
        return self.settings.radio.framing == "burst"

    def _share_time(self, names: list[str]) -> list[str]:
        """Returns those of `names` that now keep the server's time, or need not."""
        facts = {name: self.dispatcher.facts(name) for name in names}
        unset = [n for n, f in facts.items() if self._needs_time and f and f.timing == "pps"]
        for _ in range(3):
            if not unset:
                break
            next_pps_s = float(round(self.receiver.radio.wait_for_pps()) + 1)
            answers = self.dispatcher.ask(dict.fromkeys(unset, m.SetTime(next_pps_s)), extra_s=2)
            # A node that got the order late has latched the time on a later pulse.
            if self.receiver.time_s() < next_pps_s + 0.9:
                latched = [
                    n for n, a in answers.items() if abs((a.time_s or 0) - next_pps_s) < 1e-3
                ]
                unset = [name for name in unset if name not in latched]
        for name in unset:
            self.leave_out(
                name, "it cannot take the server's time. Check its PPS cable and time_source"
            )
        return [name for name in names if name not in unset]

    def _adopt(self, stored: Calibration) -> None:
        """Skip the search for each node whose stored figures still bring its pilots to target."""
        own = self.calibration
        self._keep_own_time()
        names = [
            name
            for name in self.dispatcher.joined()
            if (facts := self.dispatcher.facts(name))
            and name in stored.nodes
            and not (self._needs_time and stored.nodes[name].delay_samples is None)
            and (stored.nodes[name].serial, stored.server_serial)
            == (facts.serial, own.server_serial)
        ]
        kept: list[str] = []
        if self.can_track and (names := self._share_time(names)):
            own.nodes |= {name: stored.nodes[name] for name in names}
            take = self.sound_pilots(names)
            readings = take.verdict.readings if take else {}
            kept = [
                name
                for name, reading in readings.items()
                if abs(reading.power_db) <= 1 + 10 * math.sqrt(stored.nodes[name].fading)
            ]
            self._prepared |= {name: f for name in kept if (f := self.dispatcher.facts(name))}
            for name in set(names).difference(kept):
                del own.nodes[name]
            self.dispatcher.release()
        log.info("The stored calibration still holds for %d of the nodes.", len(kept))
