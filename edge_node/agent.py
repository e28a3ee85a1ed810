"""A node's side of the protocol: one answer to each message. No sockets, clocks or files."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import msgspec
import numpy as np
from msgspec.structs import replace

from common.arrays import Bools, Ints, Symbols
from common.data.dataset import Dataset
from common.errors import InputError, PeerError, PluginError, log
from common.phy import ofdm
from common.phy.frames import FrameLayout, sync_samples
from common.phy.tone_grid import ToneGrid, pack_mask
from common.plugins.registry import REGISTRIES, Need
from common.protocol import messages as m
from common.protocol.attendance import Failures, sits_out
from common.protocol.wire import pack_arrays
from common.randomness import device_ids
from common.settings.experiment import Settings
from common.settings.experiment_file import load_settings
from edge_node.consent import Consent
from edge_node.devices import Devices
from edge_node.ledger import NotAllowed
from edge_node.node_signal import NodeSignal
from hardware.safety import Transmitter
from hardware.vendor_libraries import software_versions

DataSource = Callable[[Settings, tuple[str, ...]], Dataset]
_SPARE_HEADROOM_DB = 0.5
_OWN_SHARE_OF_DEADLINE = 0.8  # so that the server hears of a hang before it gives the node up


class TurnedAway(PeerError):
    """The server will not have this node."""


@dataclass
class _Membership:
    run: int
    settings: Settings
    grid: ToneGrid
    dataset: Dataset
    devices: Devices
    emulates: bool  # it stands for devices, each with a channel of its own, and is none itself
    request: m.Request | None = None  # the latest to transmit
    signal: NodeSignal | None = None  # for that


class Agent:
    def __init__(
        self,
        hello: m.Hello,
        data_source: DataSource,
        transmitter: Transmitter,
        consent: Consent,
        on_labels: Callable[[Dataset, Ints], None] = lambda dataset, labels: None,
    ) -> None:
        self._hello, self._data_source = hello, data_source
        self._transmitter, self._on_labels = transmitter, on_labels
        self._consent, self._failures = consent, Failures()
        self._name, self._ids = hello.name, device_ids([hello.name])
        self._joined: _Membership | None = None
        self._unlabelled: tuple[_Membership, m.Request] | None = None
        self.dismissed = self._plays = False
        self.may_quote_data = False  # in the reason that it gives for leaving

    def hello(self) -> m.Hello:
        return replace(self._hello, run=self._joined.run if self._joined else 0, features=None)

    def label_in_private(self) -> None:
        """Call once the server can no longer time it."""
        if self._unlabelled:
            joined, request = self._unlabelled
            devices = Devices(joined.settings, joined.dataset)
            labels = devices.all_at_once(request, devices.everyone).labels
            assert labels is not None
            self._on_labels(joined.dataset, labels)

    def forget_run(self) -> None:
        self._joined = None

    def handle(self, message: m.ServerMessage) -> m.NodeMessage | None:
        """Raises `PeerError` at a message that makes no sense, before it reaches the radio."""
        if isinstance(message, m.Hold):
            if not message.wants_features:
                return None
            self._consent.check_without_noise()
            return replace(self.hello(), features=self._hello.features or ())
        if isinstance(message, m.Welcome):
            return self._join(message)
        if isinstance(message, m.Refusal):
            if message.final:
                raise TurnedAway(f"The server turned this node away: {message.reason}.")
            log.warning("The server says: %s.", message.reason)
            return None
        joined = self._joined
        if joined is None or message.run != joined.run:
            self._transmitter.mute()
            return None  # the next heartbeat asks to join
        # Its watchdog may have muted it since it said that it plays.
        fell_silent = isinstance(message, m.Mute) and self._plays and not self._transmitter.playing
        try:
            ready = self._obey(joined, message)
        except PluginError as error:
            ready = self._sit_out(joined, message, error)
        self._plays = self._transmitter.playing
        if not message.token:
            return None
        faults = [m.FELL_SILENT] * fell_silent + self._transmitter.radio.take_faults()
        return replace(ready, faults=tuple(dict.fromkeys(faults))[:8])

    def _sit_out(self, joined: _Membership, order: m.Order, error: PluginError) -> m.Ready:
        self._transmitter.mute()
        round = order.round if isinstance(order, m.Transmit) else 0
        self._failures.note(self._name, round, error)
        failure = _failure(joined, error)
        return m.Ready(order.run, order.token, round, sits_out=True, failure=failure)

    def _obey(self, joined: _Membership, order: m.Order) -> m.Ready:
        if isinstance(order, m.Transmit):
            return self._transmit(joined, order)
        arrays, time_s = {}, None
        if isinstance(order, m.Probe):
            self._probe(joined.grid, order)
        else:
            self._transmitter.pause()
        if isinstance(order, m.SetTime):
            self._transmitter.radio.set_time_at_next_pps(order.next_pps_s)
            time_s = self._transmitter.radio.wait_for_pps()
        elif isinstance(order, m.Query):
            answer = joined.devices.all_at_once(order.request, joined.devices.everyone)
            arrays = pack_arrays(answer.arrays)
            if answer.labels is not None and joined.settings.privacy.epsilon:
                self._unlabelled = joined, order.request
            elif answer.labels is not None:
                self._on_labels(joined.dataset, answer.labels)
        self.dismissed = isinstance(order, m.Goodbye)
        return m.Ready(order.run, order.token, arrays=arrays, time_s=time_s)

    def _probe(self, grid: ToneGrid, order: m.Probe) -> None:
        output = order.gain_db, order.offset_hz, order.start_s
        if order.kind == "sync":
            self._transmitter.play(sync_samples(grid, order.symbols, self._ids), *output, "new")
            return
        spectrum = ofdm.probe_spectrum(grid, grid.probe_bins(order.kind, self._name), self._ids)
        samples = ofdm.modulate(grid, spectrum, burst=order.start_s is not None)
        self._transmitter.play(samples, *output)

    def _transmit(self, joined: _Membership, order: m.Transmit) -> m.Ready:
        """A round, at the node."""
        settings, round, present = joined.settings, order.round, joined.devices.everyone
        if round and settings.network.dropout:
            present = ~sits_out(settings, joined.devices.ids, round, order.call)
        if not present.any():
            self._transmitter.pause()
            return m.Ready(order.run, order.token, round, sits_out=True)
        if not round:
            self._play(joined, order, np.zeros(0, np.complex128))
            return m.Ready(order.run, order.token)
        signal, papr, backoff_db = self._signal(joined, order, present), None, 0
        try:
            papr = self._play(joined, order, signal.symbols)
        except ofdm.Overload as error:
            backoff_db = math.ceil(order.backoff_db + error.over_db + _SPARE_HEADROOM_DB)
            if not joined.emulates or backoff_db > ofdm.most_backoff_db(len(present)):
                raise
            self._transmitter.pause()
        names, failed = joined.devices.names, signal.failed
        failures = (_failure(joined, error, names[device]) for device, error in failed.items())
        return m.Ready(
            order.run,
            order.token,
            round,
            failure=next(failures, None),
            arrays=pack_arrays(signal.arrays() if order.request else {}),
            papr_db=papr,
            absent=b"" if signal.took_part.all() else pack_mask(~signal.took_part),
            needs_backoff_db=backoff_db,
            peaks=tuple(signal.peaks.tolist()) if order.request and signal.follows else (),
            clipped=signal.clipped if settings.telemetry and signal.code else None,
        )

    def _signal(self, joined: _Membership, order: m.Transmit, present: Bools) -> NodeSignal:
        request = joined.request = order.request or joined.request
        if request is None or request.round != order.round:
            raise PeerError(f"a page of round {order.round} without its request")
        if order.request:
            self._transmitter.pause()  # whatever the task does, nothing old stays on the air
        if not (joined.signal and joined.signal.is_for(request, order.v_max)):
            model = joined.settings.channel.model if joined.emulates else "awgn"
            joined.signal = NodeSignal(joined.devices, request, present, model)
        joined.signal.set_scale(order.v_max)
        if order.page and joined.signal.lacks_scale:
            raise PeerError("a page without its scale")
        self._failures.note(self._name, order.round, None)
        return joined.signal

    def _play(
        self, joined: _Membership, order: m.Transmit, symbols: Symbols
    ) -> tuple[float, float] | None:
        """Returns the peak-to-average powers of a round's first page, for telemetry."""
        grid, page = joined.grid, order.page
        output = order.gain_db, order.offset_hz, order.start_s
        gains = ofdm.payload_gains(grid, order.backoff_db, order.response)
        if isinstance(page, m.FramePart):
            samples = FrameLayout(grid, page.frame).modulate(page, symbols, gains, self._ids)
            self._transmitter.play(samples, *output, "kept")
        elif page:
            spectrum = ofdm.page_spectrum(grid, page, symbols, gains, self._ids)
            samples = ofdm.modulate(grid, spectrum, burst=order.start_s is not None)
            self._transmitter.play(samples, *output)
            if joined.settings.telemetry and page.first == 0 and not page.again:
                return ofdm.papr_db(spectrum), ofdm.papr_db(np.abs(spectrum).astype(np.complex128))
        return None

    def _join(self, welcome: m.Welcome) -> m.Joined:
        self._joined = None
        try:
            settings = load_settings(msgspec.to_builtins(welcome.settings))
        except InputError as error:
            raise PeerError(f"settings that are not valid: {error}") from None
        self.may_quote_data = False
        terms = self._consent.agree(welcome, settings)
        settings, self.may_quote_data = terms.settings, terms.settings.telemetry
        for need in welcome.needs:
            _require(need)
        dataset, grid = self._data_source(settings, welcome.features), ToneGrid(settings.radio)
        info = self._transmitter.tune(grid.carrier_hz, settings.radio.sample_rate_hz)
        names, seen, release = dataset.device_names, dataset, None
        if terms.is_private:  # so that no task can show a point, or take longer for it
            seen = Dataset.empty(dataset.features, names)
            release = self._consent.releaser(welcome.series, self._name, settings.privacy, dataset)
        sizes = (seen.sizes() * terms.tells_count).tolist()
        emulates = settings.data.devices_per_node > 1 or names != (self._name,)
        own_s = _OWN_SHARE_OF_DEADLINE * settings.network.deadline_s
        hasty = replace(settings.network, deadline_s=own_s, patience_s=own_s)
        devices = Devices(replace(settings, network=hasty), seen, terms.check, release)
        self._joined = _Membership(welcome.run, settings, grid, dataset, devices, emulates)
        holding = f" with {len(dataset.points)} points" if welcome.features else ""
        log.info("Joined the run%s.", holding)
        return m.Joined(
            run=welcome.run,
            points=len(dataset.points) * terms.tells_count,
            digest=seen.digest() * terms.tells_count,
            serial=info.serial,
            sample_rate_hz=info.sample_rate_hz,
            min_gain_db=info.tx_gains_db[0],
            max_gain_db=info.tx_gains_db[1],
            timing=info.timing,
            skipped_rows=dataset.skipped_rows * terms.tells_count,
            keeps_phase=self._transmitter.radio.keeps_phase,
            devices=dict(zip(names, sizes, strict=True)) if emulates else {},
            firmware=info.firmware,
            software=software_versions(),
        )


def _require(need: Need) -> None:
    """Raises `InputError` unless this node has just what the server has."""
    if need.kind not in ("task", "encoding", "scheme", "model"):
        raise PeerError(f"a request for a {need.kind}")
    try:
        REGISTRIES[need.kind].matching(need)
    except InputError as error:
        raise NotAllowed(str(error)) from None


def _failure(joined: _Membership, error: PluginError, device: str = "") -> m.Failure:
    # An exception's text may quote the data.
    detail, trace = (error.detail, error.trace) if joined.settings.telemetry else ("", "")
    return m.Failure(error.cause[:2000], detail, trace[-m.MAX_TRACE_LENGTH :], error.cure, device)
