"""The engine's link on radios: open the radio, gather the nodes, calibrate, and give sums."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from common.arrays import Floats
from common.errors import InputError, PeerError, PluginError, log
from common.jobs import file_names as names
from common.jobs.job import Figures, Job
from common.jobs.link import Call, Outcome, Sent
from common.phy.tone_grid import ToneGrid
from common.protocol.messages import Goodbye
from common.protocol.wire import floats_in
from common.storage import write_json
from edge_server.control.admission import CANNOT_BURST, Admission
from edge_server.control.membership import Membership
from edge_server.control.orders import Dispatcher
from edge_server.control.router import Transport
from edge_server.link.diagnosis import node_figures, node_troubles
from edge_server.link.preconditions import require_frequency_lock
from edge_server.link.radio_link import RadioLink
from edge_server.link.receiver import Receiver
from edge_server.link.sums import RadioSum, sum_over_air
from edge_server.nodes import KnownData
from edge_server.run import radio_account
from edge_server.run.engine import Control, EngineLink
from edge_server.store.air_log import logging_air
from edge_server.store.checkpoint import Checkpoint, Tally
from edge_server.store.recording import write_round
from edge_server.store.round_table import NODE_COLUMNS, RADIO_COLUMNS, RoundTable
from edge_server.store.status import ON_AIR, LinkStatus, NodeStatus
from hardware.guard import RadioOpener


@dataclass(frozen=True)
class Site:
    """The server's two connections to the world, and whom it expects."""

    transport: Transport
    open_radio: RadioOpener
    admission: Admission
    # Where the points are at hand: what these nodes sent for a call. It only illustrates.
    tones_of: Callable[[Sequence[str], Call], dict[str, Floats]] | None = None


@contextlib.contextmanager
def radio_sums(site: Site, control: Control, saved: Checkpoint | None) -> Iterator["RadioSums"]:
    """The server's radio, tuned, and its nodes, joined. All are muted afterwards."""
    admission, settings = site.admission, site.admission.settings
    if saved:
        admission.features = tuple(saved.state.facts.get("features", ())) or admission.features
        admission.known, admission.names = saved.nodes, tuple({*admission.names, *saved.nodes})
        admission.count = max(admission.count, len(saved.nodes))
        admission.series = admission.series if saved.series is None else saved.series
    grid, antennas = ToneGrid(settings.radio), settings.channel.antennas
    receiver = Receiver(site.open_radio, grid, antennas, settings.network.patience_s)
    with contextlib.ExitStack() as stack:
        stack.callback(receiver.close)
        if settings.radio.framing == "burst" and receiver.info.timing == "none":
            raise InputError(f"The server's radio {CANNOT_BURST}.")
        membership = Membership(site.transport, admission, receiver.info)
        dispatcher = Dispatcher(site.transport, membership, control.stop)
        stack.callback(dispatcher.release)
        link = RadioSums(site, dispatcher, receiver, stack)
        receiver.pause, control.link_status = dispatcher.pause, link.status
        dispatcher.gather()
        link.features, control.status.phase = admission.features or (), "calibrating"
        yield link


class RadioSums(EngineLink):
    columns = RADIO_COLUMNS
    radios: RadioLink  # once it is calibrated

    def __init__(
        self, site: Site, dispatcher: Dispatcher, receiver: Receiver, stack: contextlib.ExitStack
    ) -> None:
        self._site, self._stack = site, stack
        self._dispatcher, self._receiver = dispatcher, receiver
        self._settings, self.series = dispatcher.settings, site.admission.series
        self._folder: Path | None = None
        self._last: tuple[Call, RadioSum] | None = None
        self._illustrates, self._status = False, LinkStatus()

    def calibrate(self) -> RadioLink:
        log.info("Calibrating %d nodes.", len(self._dispatcher.joined()))
        self.radios = RadioLink(self._dispatcher, self._receiver)
        self.radios.ready_nodes()
        return self.radios

    def prepare(self, job: Job) -> None:
        require_frequency_lock(self.calibrate())
        self._illustrates = job.is_repeatable and not self._settings.audit

    def begin(self, folder: Path | None, round: int, tally: Tally) -> None:
        self._folder, self._tally = folder, tally
        # An older checkpoint has its rounds' figures alone.
        self._resources_before = tally.air_resources or tally.pilots + tally.payload
        self._airtime_before_s = tally.all_airtime_s or tally.airtime_s
        self._count_the_air()
        if folder:
            self._node_table = RoundTable(folder / names.NODES, NODE_COLUMNS, round)
            self._air_log = self._stack.enter_context(logging_air(folder, self.radios))
            write_json(folder / names.CALIBRATION, self.radios.calibration)

    def points(self, *, present: bool = False) -> dict[str, dict[str, int]]:
        nodes = self._dispatcher.nodes
        return {name: x.present if present else x.devices for name, x in nodes.items() if x.data}

    def query(self, call: Call) -> dict[str, Any]:
        return self._dispatcher.query(call.request(), call.read)

    def sum(self, call: Call) -> Outcome:
        def read(name: str, told: Sent) -> Any:
            tones = floats_in(told, "tones", (call.tones,), signed=False) if is_audited else 0
            if np.max(tones) > 1e6:
                raise PeerError("audit figures that are out of range")
            return call.read(name, told)

        is_audited = self._is_audited(call)
        summed = sum_over_air(self.radios, replace(call, read=read))
        self._last = call, summed
        held = {name: count for each in self.points().values() for name, count in each.items()}
        total, devices = sum(held.values()), summed.devices
        share = sum(held[name] for name in devices) / total if total else len(devices) / len(held)
        weights = {device: summed.weights[node] for device, node in devices.items()}
        return Outcome(
            summed.reception,
            list(devices),
            share,
            told=summed.answers,
            weights=weights,
            v_max=summed.v_max,
            clipped=summed.clipped,
        )

    def account(self, notes: Callable[[], dict[str, Any]]) -> Figures:
        assert self._last is not None
        call, summed = self._last
        radio_account.add_sum(self._tally, summed, self.radios.grid)
        self._count_the_air()
        if self._folder:
            for row in radio_account.node_rows(call.round, summed):
                self._node_table.append(row)
            if self._is_audited(call):
                sent = {name: told["tones"] for name, told in summed.answers.items()}
                self._air_log.note_error(self.radios, call.round, sent, summed.reception)
            if self._settings.radio.record:
                recording = self._folder / names.RECORDING
                write_round(recording, call.round, self._settings, summed, notes())
        self._last = call, replace(summed, pages=[], rejected=[])  # their samples are large
        return radio_account.radio_figures(summed)

    def flush(self) -> dict[str, KnownData]:
        self._node_table.flush()
        return self._dispatcher.nodes.known()

    def wind_up(self, rounds: int) -> dict[str, Any]:
        self._dispatcher.stop = threading.Event()  # the last orders go out even after Ctrl-C
        self._site.admission.cure_for = lambda name: ""  # it is too late for any
        if self._folder:
            write_json(self._folder / names.CALIBRATION, self.radios.calibration)
        if self._folder and self._last and self._illustrates and self._site.tones_of:
            call, summed = self._last
            with contextlib.suppress(PluginError):
                sent = self._site.tones_of(list(summed.devices), call)
                self._air_log.note_example(call.round, sent, summed.reception.energy)
        known = self._dispatcher.nodes.known().values()
        return {
            "devices": sum(map(len, self.points().values())),
            "points": sum(data.points for data in known),
            "skipped_rows": sum(data.skipped_rows for data in known),
            "radio": radio_account.radio_summary(self.radios, self._tally, rounds),
        }

    def dismiss(self) -> None:
        self._dispatcher.ask(dict.fromkeys(self._dispatcher.joined(), Goodbye()))

    def status(self) -> LinkStatus:
        """Called from other threads, which may find a table changing. They get the last one."""
        with contextlib.suppress(RuntimeError, KeyError):
            self._status = self._status_now()
        return self._status

    def _status_now(self) -> LinkStatus:
        nodes, link = self._dispatcher.nodes, getattr(self, "radios", None)
        states = dict.fromkeys(self._site.admission.names, "absent")
        states |= {name: node.status for name, node in nodes.items() if node.data or node.hello}
        if link is None:
            waiting = [NodeStatus(n, x, is_troubled=x == "absent") for n, x in states.items()]
            return LinkStatus(waiting, self._dispatcher.absences("Waiting for"))
        figures = {name: node_figures(link, name, []) for name in link.calibration.nodes}
        rows = []
        for name, state in states.items():
            power_db, offset_ppm = map(figures.get(name, {}).get, ("power_db", "offset_ppm"))
            is_troubled = state not in ("joined", ON_AIR)
            rows.append(NodeStatus(name, state, power_db, offset_ppm, is_troubled))
        holdups = [*filter(None, (self._receiver.trouble, link.waits_for))]
        troubles = [*holdups, *node_troubles(link, figures), *link.orders.failures.present()]
        troubles += filter(None, [link.frames.trouble])
        sharing = link.shared.account().get("sharing", {}).get("statement", "")
        return LinkStatus(rows, troubles, bool(holdups), sharing)

    def _is_audited(self, call: Call) -> bool:
        """A task that chooses its own tones then tells them too."""
        return self._settings.audit and call.coding is None

    def _count_the_air(self) -> None:
        self._tally.air_resources = self._resources_before + self._receiver.resources
        self._tally.all_airtime_s = self._airtime_before_s + self._receiver.airtime_s
