"""The node as a program: it joins, obeys, rejoins after any fault, and leaves its radio muted."""

import contextlib
import secrets
import threading
import time
from dataclasses import dataclass
from pathlib import Path

from common.arrays import Ints
from common.data.dataset import Dataset
from common.errors import InputError, PeerError, RadioError, log
from common.kmeans.result_files import label_rows
from common.protocol import messages as m
from common.protocol.keys import read_keys
from common.protocol.sockets import Security
from common.protocol.wire import VersionError
from common.randomness import stream_key
from common.storage import write_csv
from common.wording import explaining_os_errors
from edge_node.agent import Agent, TurnedAway
from edge_node.connection import ServerConnection
from edge_node.consent import Consent
from edge_node.ledger import Ledger, NotAllowed
from edge_node.own_data import OwnData
from edge_node.settings import NodeSettings
from hardware.backends import RADIOS, radio_opener, require_carrier
from hardware.radio import RadioChoice
from hardware.safety import TransmitLimits, Transmitter

_MAX_BAD_MESSAGES_IN_A_ROW = 5


def run_node(settings: NodeSettings, stop: threading.Event) -> None:
    name, radio = settings.name, settings.radio
    if name is None:
        raise InputError("The node has no name.", "Give it one with --name.")
    RADIOS[radio.backend]
    require_carrier(radio.carrier_hz, radio.backend)
    if settings.labels:
        _check_labels_path(Path(settings.labels), settings.data.file)
    security = Security(read_keys(settings.keys), settings.insecure)
    if file := settings.data.file:  # or a misspelt name would get a ledger
        with explaining_os_errors(Path(file)):
            Path(file).stat()
    ledger = Ledger(_ledger_path(settings), settings.max_epsilon)
    data = OwnData(name, settings.data, settings.devices, may_guess=ledger.max_epsilon is None)
    choice = RadioChoice(name, radio.backend, radio.address, radio.clock_source, radio.time_source)
    limits = TransmitLimits(radio.carrier_hz, radio.max_tx_gain_db, radio.max_sample_rate_hz)

    def keep_labels(dataset: Dataset, labels: Ints) -> None:
        if settings.labels:
            write_csv(Path(settings.labels), label_rows(dataset, labels))

    with contextlib.ExitStack() as once_gone, contextlib.ExitStack() as stack:
        stack.callback(ledger.close)
        connection = ServerConnection(settings.server, security, stack)
        transmitter = Transmitter(stack.enter_context(radio_opener(choice, security)), limits)
        stack.callback(transmitter.close)
        transmitter.radio  # noqa: B018  Opens it, so that a wrong address shows at once.
        hello = m.Hello(name, secrets.randbits(63), 0, data.features)
        consent = Consent(ledger, settings.allow)
        agent = Agent(hello, data.for_run, transmitter, consent, keep_labels)
        if settings.labels:
            once_gone.callback(agent.label_in_private)
        log.info("Waiting for the server at %s.", settings.server)
        try:
            _Loop(settings, connection, agent, transmitter).run(stop)
        except (InputError, RadioError, OSError) as error:
            # What went wrong with a file may quote a cell of it.
            harmless = agent.may_quote_data or isinstance(error, NotAllowed | RadioError)
            why = error if harmless else "it met a fault, which its own log names"
            connection.send(_leaving(why))
            raise
        if agent.dismissed:
            log.info("The run is over.")
        else:
            connection.send(m.Leaving("it was stopped"))


def _ledger_path(settings: NodeSettings) -> Path:
    """Beside the data, so that the same points meet the same ledger under any name or folder."""
    if settings.ledger:
        return Path(settings.ledger).absolute()
    if settings.data.file:
        return Path(f"{Path(settings.data.file).resolve()}.ledger")
    return Path(f"airmeans-{stream_key(0, settings.name or ''):016x}.ledger").absolute()


def _check_labels_path(labels: Path, data_file: str | None) -> None:
    if labels.is_dir() or not labels.parent.is_dir():
        raise InputError(
            f"Cannot write labels to {labels}.", "Name a file in a folder that exists."
        )
    places = [place for place in (labels, labels.parent) if place.exists()]
    if data_file and Path(data_file).exists() and any(p.samefile(data_file) for p in places):
        raise InputError("--labels would write into the data.", "Choose another place for them.")


def _leaving(error: Exception | str) -> m.Leaving:
    return m.Leaving(str(error).replace("\n", " ")[:2000])


@dataclass
class _Loop:
    settings: NodeSettings
    connection: ServerConnection
    agent: Agent
    transmitter: Transmitter

    def __post_init__(self) -> None:
        self._heard_s = self._ordered_s = self._spoke_s = time.monotonic()
        self._bad_messages = 0
        self._radio_has_worked = self._radio_is_down = False

    def run(self, stop: threading.Event) -> None:
        while not (stop.is_set() or self.agent.dismissed):
            waiting = self.connection.receive(0.2)
            try:
                self._handle(waiting)
                self._keep_time()
            except RadioError as error:
                self._lose_radio(error)

    def _handle(self, waiting: list[bytes]) -> None:
        try:
            messages = [m.decode_from_server(data) for data in waiting]
            for index, message in enumerate(messages):
                self._heard_s = time.monotonic()
                overtaken = any(isinstance(later, m.Order) for later in messages[index + 1 :])
                if overtaken and isinstance(message, m.Transmit | m.Probe):
                    continue  # a slow node must not play into someone else's capture
                if reply := self.agent.handle(message):
                    self._say(reply)
                if isinstance(reply, m.Joined | m.Ready):
                    self._bad_messages = 0
                    self._radio_has_worked, self._radio_is_down = True, False
                if isinstance(message, m.Order):
                    self._ordered_s = time.monotonic()
        except TurnedAway:
            raise
        except PeerError as error:
            self.transmitter.mute()
            self.agent.forget_run()
            self._say(_leaving(f"it was sent {error}"))
            self._bad_messages += 1
            if isinstance(error, VersionError) or self._bad_messages >= _MAX_BAD_MESSAGES_IN_A_ROW:
                raise PeerError(
                    f"The server sent {error}.", "Check the server's address and release."
                ) from None
            log.warning("Refused what the server sent: %s.", error)

    def _keep_time(self) -> None:
        now_s, settings = time.monotonic(), self.settings
        if not self.connection.connected:
            self.transmitter.mute()
        if self.transmitter.playing and now_s - self._ordered_s > settings.silence_s:
            log.warning("No order for %g s: the radio is muted.", settings.silence_s)
            self.transmitter.mute()
        if settings.patience_s and now_s - self._heard_s > settings.patience_s:
            raise PeerError(
                f"No word from the server at {settings.server} for {settings.patience_s:g} s.",
                "Check that it runs, and its address; or raise patience_s.",
            )
        if self.connection.just_connected or now_s - self._spoke_s > m.HEARTBEAT_S:
            self._say(self.agent.hello())

    def _lose_radio(self, error: RadioError) -> None:
        """The next welcome opens it again."""
        if not self._radio_has_worked:
            raise error
        if not self._radio_is_down:
            log.warning("%s The node keeps trying.", error)
        self._radio_is_down = True
        self.transmitter.close()
        self.agent.forget_run()
        self._say(_leaving(error))

    def _say(self, message: m.NodeMessage) -> None:
        self.connection.send(message)
        self._spoke_s = time.monotonic()
