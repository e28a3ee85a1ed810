"""Keep the nodes fit to transmit together: calibrated, and on the server's time."""

import math
import statistics
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from common.errors import events, log
from common.protocol import messages as m
from edge_server.control.orders import Dispatcher
from edge_server.link.calibrator import Calibrator, NotCalibrated
from edge_server.link.frames import FrameCapturer
from edge_server.link.noise import NoiseMeter
from edge_server.link.pages import take_page
from edge_server.link.receiver import Receiver
from edge_server.link.shared_radios import SharedRadios
from edge_server.link.transmissions import Take, Transmissions
from edge_server.nodes import NodeRecord
from edge_server.phy.calibration import Calibration, read_calibration
from edge_server.phy.capture_check import FROZEN_CAPTURES
from edge_server.phy.tracking import set_gain, stepped_gain

STILL_ON_AIR = (
    "The radio of node %r is frozen and still on the air. Its signal is subtracted, but adds "
    "noise until the node is back, or `airmeans mute` silences it."
)
NO_PILOTS = "it says ready, but its pilots do not show"
_TRACK_EVERY_CAPTURES = 10  # those already done drift while the others take their turns
_LOST_AFTER_CAPTURES, _LOST_AFTER_S = 60, 15.0  # crystals wander while nobody listens
_LEFT_OUT_CAPTURES = {False: 200, True: 20}  # by whether the cause may soon pass
_MOST_SEARCHES = 3  # in a row, for a node whose pilots never show


class RadioLink:
    def __init__(self, dispatcher: Dispatcher, receiver: Receiver) -> None:
        self.dispatcher, self.receiver, self.grid = dispatcher, receiver, receiver.grid
        self.settings, self.nodes, radio = dispatcher.settings, dispatcher.nodes, self.grid.radio
        self.noise = NoiseMeter(dispatcher, receiver)
        self.calibration, self.orders = self.noise.calibration, Transmissions(self.noise)
        self.calibrator, self.shared = Calibrator(self.noise), SharedRadios(self.noise)
        self.frames = FrameCapturer(self.orders)
        self._needs_time = radio.framing == "burst"
        self.can_track = radio.correct_frequency and radio.level_power
        self._antennas = len(receiver.antennas.live)
        self._openings, self._used_s = 0, dispatcher.now_s()
        self._common_gain_db: float | None = None
        self.waits_for = ""  # what holds a sum up, and its cure
        if radio.calibration:
            self._adopt(read_calibration(Path(radio.calibration)))

    def ready_nodes(self) -> list[str]:
        """The nodes that can take part, after preparing any that are new or were lost."""
        self.dispatcher.catch_up()
        self._keep_own_time()
        if self.nodes.unaccounted():
            self.listen_for_frozen()
        self.shared.back_off(self.orders.needed_backoff_db)
        captures, nodes = self.receiver.captures, self.nodes
        names = [n for n in self.dispatcher.joined() if nodes[n].left_out_until <= captures]
        if (antennas := len(self.receiver.antennas.live)) < self._antennas:
            self._antennas = antennas
            self.nodes.on("all is new", self.nodes)  # the paths are others now
        if self.dispatcher.now_s() - self._used_s > _LOST_AFTER_S:
            self.forget(names)
        self.forget([n for n in names if captures - nodes[n].seen_at > _LOST_AFTER_CAPTURES])
        for _ in range(_MOST_SEARCHES):  # a node can be lost again while the others are found
            names = [n for n in names if nodes[n].left_out_until <= captures]
            if new := [name for name in names if nodes[name].lock != "locked"]:
                self._prepare(new)
        self._used_s = self.dispatcher.now_s()
        return self.fit_nodes()

    def forget(self, names: list[str]) -> None:
        """Search for these again before they next transmit."""
        self.nodes.on("pilots lost", names)

    def leave_out(self, name: str, why: str, *, passing: bool = False) -> None:
        """Leave a node out for a while."""
        if (node := self.nodes[name]).trouble != why:
            events.warning("Node %r is left out: %s.", name, why)
        node.trouble, node.searches = why, 0
        node.left_out_until = self.receiver.captures + _LEFT_OUT_CAPTURES[passing]
        node.on("pilots lost")

    def readmit_all(self) -> None:
        for node in self.nodes.values():
            node.left_out_until = 0

    def sound_pilots(self, names: list[str]) -> Take | None:
        """A capture of pilots alone. It trims each node's frequency, and shows who is lost."""
        for _ in range(_MOST_SEARCHES):
            take = take_page(self.orders, names, None, np.zeros(0, np.int64), at_least=1)
            if take is None:
                break
            if take.verdict.fault in (None, "missing", "drifted"):
                self.forget([name for name in names if name not in take.verdict.readings])
                break
        return take

    def prove_frames(self) -> str:
        """Try a short frame of pilots alone. Returns why frames cannot be used, if so."""
        while (names := self.ready_nodes()) and not (why := self.frames.hindrance(names)):
            take = self.frames.take(names, None, np.zeros(0, np.int64), at_least=1)
            if take and not take.verdict.fault:
                return ""
            self.forget(take.verdict.lost if take else [])
        return why if names else "no node is fit"

    def fit_nodes(self) -> list[str]:
        return self.nodes.having(presence="joined", lock="locked")

    def listen_for_frozen(self) -> None:
        """Only a node that never said that it has stopped can be blamed for what is still on."""
        for node in self.nodes.unaccounted():
            node.on("stop")
            node.on("stopped")
            node.went_unmuted = True
        suspects = self.nodes.suspects()
        if suspects and (level := self.noise.background()) > 1.2 * self.calibration.background:
            self.calibration.background = level
            for node in (self.nodes[name] for name in suspects):
                if not node.frozen_for:
                    events.warning(STILL_ON_AIR, node.name)
                node.frozen_for = FROZEN_CAPTURES

    def _prepare(self, names: list[str]) -> None:
        names = self._share_time(names)
        tracked_at = self.receiver.captures
        for name in names:
            is_last_new_one = name == names[-1] and self.nodes[name].lock == "unmeasured"
            self._calibrate(self.nodes[name])
            due = self.receiver.captures - tracked_at >= _TRACK_EVERY_CAPTURES
            if self.can_track and (due or is_last_new_one) and self.fit_nodes():
                self.sound_pilots(self.fit_nodes())
                tracked_at = self.receiver.captures
        if not self.settings.radio.level_power:
            self._give_common_gain()
        self.dispatcher.release()

    def _calibrate(self, node: NodeRecord) -> None:
        name, measured, stay = node.name, self.calibration.nodes, node.stays
        try:
            if node.searches >= _MOST_SEARCHES:
                raise NotCalibrated(NO_PILOTS)
            before = measured[name] if node.lock == "lost" else None
            measured[name] = self.calibrator.measure(name, before)
        except NotCalibrated as why:
            if node.presence == "joined":
                self.leave_out(name, str(why), passing=why.passing)
            return
        if node.facts and node.stays == stay:  # or these figures are of a radio that has gone
            node.on("measured")
        node.seen_at, node.searches, node.trouble = self.receiver.captures, node.searches + 1, ""
        self.orders.check.found_again(name)

    def _give_common_gain(self) -> None:
        """Without levelling, every node gets the gain that suits the middle one."""
        measured = {name: self.calibration.nodes[name] for name in self.nodes.having(lock="locked")}
        target_db = self.calibration.target_snr_db  # a back-off raises it
        if measured and self._common_gain_db is None:
            middle_db = statistics.median(each.gain_db for each in measured.values())
            self._common_gain_db = middle_db - target_db
        for name, each in measured.items():
            if facts := self.nodes[name].facts:
                set_gain(each, stepped_gain((self._common_gain_db or 0.0) + target_db, facts))

    def _keep_own_time(self) -> None:
        if self._openings != self.receiver.openings:
            self._openings = self.receiver.openings
            if self._needs_time and self.receiver.info.timing == "pps":
                self.receiver.radio.wait_for_pps()
                self.receiver.radio.set_time_at_next_pps(0.0)
                self.receiver.radio.wait_for_pps()
                self.nodes.on("all is new", self.nodes)

    def _share_time(self, names: list[str]) -> list[str]:
        """Returns those of `names` that now keep the server's time, or need not."""
        facts = {name: self.nodes[name].facts for name in names}
        unset = [n for n, f in facts.items() if self._needs_time and f and f.timing == "pps"]
        for _ in range(3):
            if not unset:
                break
            next_pps_s = float(round(self.receiver.radio.wait_for_pps()) + 1)
            answers = self.dispatcher.ask(dict.fromkeys(unset, m.SetTime(next_pps_s)), extra_s=2)
            # A node that got the order late has latched the time on a later pulse.
            if self.receiver.time_s() < next_pps_s + 0.9:
                times_s = {name: answer.time_s or 0 for name, answer in answers.items()}
                unset = [n for n in unset if abs(times_s.get(n, math.inf) - next_pps_s) >= 1e-3]
        for name in unset:
            why = "it cannot take the server's time. Check its PPS cable and time_source"
            self.leave_out(name, why)
        return [name for name in names if name not in unset]

    def _adopt(self, stored: Calibration) -> None:
        """Skip the search for each node whose stored figures still bring its pilots to target."""
        own = self.calibration
        self._keep_own_time()
        names = [name for name in self.dispatcher.joined() if self._may_adopt(stored, name)]
        kept: list[str] = []
        if self.can_track and (names := self._share_time(names)):
            rise_db = (stored.target_snr_db - own.target_snr_db) * bool(stored.backoff_db)
            for name in names:
                gain_db = max(stored.nodes[name].gain_db - rise_db, -100)
                own.nodes[name] = replace(stored.nodes[name], gain_db=gain_db, keeps_phase=None)
            take = self.sound_pilots(names)
            readings = take.verdict.readings if take else {}
            for name, reading in readings.items():
                most_db = 1 + 10 * math.sqrt(stored.nodes[name].fading)
                if self.nodes[name].facts and abs(reading.power_db) <= most_db:
                    kept.append(name)
            self.nodes.on("measured", kept)
            for name in set(names).difference(kept):
                del own.nodes[name]
            self.dispatcher.release()
        log.info("The stored calibration still holds for %d of the nodes.", len(kept))

    def _may_adopt(self, stored: Calibration, name: str) -> bool:
        node, facts = stored.nodes.get(name), self.nodes[name].facts
        if not (node and facts) or (self._needs_time and node.delay_samples is None):
            return False
        return (node.serial, stored.server_serial) == (facts.serial, self.calibration.server_serial)
