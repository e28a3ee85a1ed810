"""Keep the nodes fit to transmit together: calibrated, and on the server's time."""

import logging
import statistics
from pathlib import Path

from common.protocol import messages as m
from common.settings.experiment import Settings
from edge_server.control.orders import Dispatcher
from edge_server.link.calibrator import Calibrator, NotCalibrated
from edge_server.link.pages import CapturedPage, PageCapturer
from edge_server.link.receiver import Receiver
from edge_server.phy.calibration import LEVEL_TOLERANCE_DB, Calibration, read_calibration
from edge_server.phy.tracking import set_gain, stepped_gain

log = logging.getLogger("airmeans")

_TRACK_EVERY_NODES = 4  # those already done drift while the others take their turns
_LOST_AFTER_CAPTURES = 60
_LEFT_OUT_CAPTURES = 200


class RadioLink:
    def __init__(self, settings: Settings, dispatcher: Dispatcher, receiver: Receiver) -> None:
        self.settings, self.dispatcher, self.receiver = settings, dispatcher, receiver
        self._calibrator = Calibrator(settings, dispatcher, receiver)
        self.calibration = self._calibrator.set_receiver()
        self.capturer = PageCapturer(settings, dispatcher, receiver, self.calibration)
        self.troubles: dict[str, str] = {}  # why each node is left out
        self._left_out_until: dict[str, int] = {}
        self._prepared: dict[str, m.Joined] = {}  # the very object: a rejoin brings a new one
        self._openings = 0
        self._common_gain_db: float | None = None
        if settings.radio.calibration:
            self._adopt(read_calibration(Path(settings.radio.calibration)))

    def ready_nodes(self) -> list[str]:
        """The nodes that can take part, after preparing any that are new or were lost."""
        self.dispatcher.catch_up()
        self._keep_own_time()
        captures = self.receiver.captures
        names = [n for n in self.dispatcher.joined() if self._left_out_until.get(n, 0) <= captures]
        lost = [
            n for n in names if captures - self.capturer.seen_at.get(n, 0) > _LOST_AFTER_CAPTURES
        ]
        self.forget(lost)
        if new := [name for name in names if not self._is_prepared(name)]:
            self._prepare(new)
        return self._fit()

    def forget(self, names: list[str]) -> None:
        """Calibrate these again before they next transmit."""
        for name in names:
            self._prepared.pop(name, None)

    def leave_out(self, name: str, why: str) -> None:
        """Leave a node out for a while."""
        if self.troubles.get(name) != why:
            log.warning("Node %r is left out: %s.", name, why)
        self.troubles[name] = why
        self._left_out_until[name] = self.receiver.captures + _LEFT_OUT_CAPTURES
        self.forget([name])

    def readmit_all(self) -> None:
        self._left_out_until.clear()

    def sound_pilots(self, names: list[str]) -> CapturedPage | None:
        """A capture of pilots alone, which trims each node's frequency."""
        return self.capturer.take(names, None, range(0), at_least=1)[1]

    def _is_prepared(self, name: str) -> bool:
        return name in self._prepared and self._prepared[name] is self.dispatcher.facts(name)

    def _fit(self) -> list[str]:
        return [name for name in self.dispatcher.joined() if self._is_prepared(name)]

    def _prepare(self, names: list[str]) -> None:
        names = self._share_time(names)
        trims = self.settings.radio.correct_frequency and self.settings.radio.level_power
        for first in range(0, len(names), _TRACK_EVERY_NODES):
            quiet = self._calibrator.quiet()
            for name in names[first : first + _TRACK_EVERY_NODES]:
                facts = self.dispatcher.facts(name)
                try:
                    node = self._calibrator.measure(name, self.calibration, quiet)
                except NotCalibrated as why:
                    if name in self.dispatcher.joined():
                        self.leave_out(name, str(why))
                    continue
                assert facts is not None
                self.calibration.nodes[name], self._prepared[name] = node, facts
                self.capturer.seen_at[name] = self.receiver.captures
                self.troubles.pop(name, None)
            if trims and self._fit():
                self.sound_pilots(self._fit())
        if not self.settings.radio.level_power:
            self._give_common_gain()
        self.dispatcher.release()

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
        own, radio = self.calibration, self.settings.radio
        self._keep_own_time()
        names = [
            name
            for name in self.dispatcher.joined()
            if (facts := self.dispatcher.facts(name))
            and name in stored.nodes
            and (stored.nodes[name].serial, stored.server_serial)
            == (facts.serial, own.server_serial)
        ]
        kept: list[str] = []
        if radio.correct_frequency and radio.level_power and (names := self._share_time(names)):
            own.nodes |= {name: stored.nodes[name] for name in names}
            take = self.sound_pilots(names)
            readings = take.verdict.readings if take else {}
            kept = [n for n, r in readings.items() if abs(r.power_db) <= LEVEL_TOLERANCE_DB]
            self._prepared |= {name: f for name in kept if (f := self.dispatcher.facts(name))}
            for name in set(names).difference(kept):
                del own.nodes[name]
            self.dispatcher.release()
        log.info("The stored calibration still holds for %d of the nodes.", len(kept))
