"""The real server, nodes and simulated air, joined in memory, on a clock that never waits."""

import collections
import contextlib
import tempfile
from pathlib import Path

import numpy as np

from airmeans.analysis.replay import replay
from airmeans.experiment.defaults import resolved
from airmeans.experiment.jobs import job_for, load_dataset
from airmeans.results.run import load_run
from common.data.sharing import devices_by_node, with_features
from common.errors import PeerError
from common.phy.tone_grid import ToneGrid
from common.protocol import messages as m
from common.protocol.wire import encode
from common.settings.experiment_file import load_settings
from edge_node.agent import Agent
from edge_node.consent import Consent
from edge_node.ledger import Ledger, NotAllowed
from edge_node.settings import PERMISSIONS
from edge_server.control.admission import Admission
from edge_server.control.router import Incoming
from edge_server.run.engine import Control, Engine
from edge_server.run.radio_sums import Site, radio_sums
from edge_server.store.run_folder import Destination, claim
from hardware.air.loopback import LoopbackRadio
from hardware.air.simulated_air import SimulatedAir
from hardware.safety import TransmitLimits, Transmitter


class MemoryNode:
    def __init__(self, lab, name, peer, dataset, radio, max_gain_db=None):
        self.peer, self.radio = peer, radio
        self.frozen = self.dead = False
        self.inbox = collections.deque()
        self.received = []
        self.refusal = None
        self.tamper = lambda reply: reply
        self.transmitter = Transmitter(lambda: self.radio, TransmitLimits(None, max_gain_db, 4e6))
        self.consent = lab.consent_of(name)
        hello = m.Hello(name, int(peer), 0, dataset.features)
        self.agent = Agent(
            hello,
            lambda _, features: with_features(dataset, features),
            self.transmitter,
            self.consent,
        )
        self._lab = lab

    def say(self, message):
        data = message if isinstance(message, bytes) else encode(message)
        self._lab.to_server.append(Incoming(self.peer, None, data))

    def work(self):
        while self.inbox and not (self.frozen or self.dead):
            message = m.decode_from_server(self.inbox.popleft())
            self.received = [*self.received[-20:], message]
            try:
                reply = self.agent.handle(message)
            except NotAllowed as error:
                self.say(m.Leaving(str(error).replace("\n", " ")))
                self.refusal, self.dead = str(error), True
                return
            except PeerError as error:
                self.refusal, self.dead = str(error), True
                self.transmitter.close()
                return
            if reply and (reply := self.tamper(reply)):
                self.say(reply)


class MemoryLab:
    def __init__(
        self, source="bench", overrides=None, allow=PERMISSIONS, max_epsilon=None, ledgers=None
    ):
        self.settings = resolved(load_settings(source, overrides))
        self.dataset = load_dataset(self.settings)
        self.grid = ToneGrid(self.settings.radio)
        self.air = SimulatedAir(
            self.settings.air, self.settings.seed, self.settings.radio, self.now_s
        )
        self.server_radio = LoopbackRadio(self.air, m.SERVER_RADIO, self.settings.channel.antennas)
        self.to_server = collections.deque()
        self.control, self.needs = Control(), ()
        self.clock_s, self._heartbeat_s = 0.0, -1e9
        self.peers, self.nodes = {}, {}
        self._scratch = tempfile.TemporaryDirectory()
        self.ledgers, self._limits = Path(ledgers or self._scratch.name), (allow, max_epsilon)
        self.devices = devices_by_node(self.settings, self.dataset.device_names)
        for name in self.devices:
            self.start_node(name)

    def consent_of(self, name):
        allow, max_epsilon = self._limits
        return Consent(Ledger(self.ledgers / f"{name}.ledger", max_epsilon), allow)

    def start_node(self, name, dataset=None, radio_name=None, max_gain_db=None):
        peer = str(len(self.peers) + 1).encode()
        radio = LoopbackRadio(self.air, radio_name or name)
        dataset = dataset or self.dataset.share_of(*self.devices[name])
        node = MemoryNode(self, name, peer, dataset, radio, max_gain_db)
        self.peers[peer] = self.nodes[name] = node
        return node

    def send(self, peer, data):
        node = self.peers[peer]
        node.inbox.append(data)
        node.work()
        return not node.dead

    def receive(self, timeout_s):
        if not self.to_server:
            self.clock_s += timeout_s
            self.beat()
        return self.to_server.popleft() if self.to_server else None

    def beat(self):
        due = self.clock_s - self._heartbeat_s >= m.HEARTBEAT_S
        self._heartbeat_s = self.clock_s if due else self._heartbeat_s
        for node in self.peers.values():
            node.work()
            if due and not (node.frozen or node.dead):
                node.say(node.agent.hello())

    def now_s(self):
        return self.clock_s

    def site(self, features):
        names = tuple(self.devices)
        admission = Admission(self.settings, len(names), names, features=features, needs=self.needs)
        return Site(self, lambda: self.server_radio, admission)

    def run(self, folder, on_round=None, resume=False):
        self.control.on_round = lambda round, curves: on_round and on_round(round)
        self.job = job = job_for(self.settings, None)
        job.check()
        with (
            claim(Destination(folder, resume), self.settings, "server", job) as claimed,
            radio_sums(self.site(self.dataset.features), self.control, claimed.resumed) as link,
            Engine(job, link, "server", claimed, self.control) as engine,
        ):
            engine.run()
        return load_run(folder)

    @contextlib.contextmanager
    def link(self):
        with radio_sums(self.site(()), self.control, None) as link:
            yield link.calibrate()

    def true_errors(self, name, calibration):
        """From the air's own truth: the offset in spacings and the power in dB that are left."""
        grid, air = self.grid, self.air
        order = next(x for x in self.nodes[name].received[::-1] if isinstance(x, m.Transmit))
        ratio = air.clock(name) / air.clock(m.SERVER_RADIO)
        offset_hz = (grid.carrier_hz + order.offset_hz) * ratio - grid.carrier_hz
        path = np.mean(np.abs(np.fft.fft(air.path(name).taps, grid.size)[grid.usable]) ** 2)
        gain_db = air.impairments(name).true_gain_db(order.gain_db) + air.path(name).shadow_db(
            air.time_s
        )
        power = grid.tone_amplitude**2 * 10 ** (gain_db / 10) * path
        return offset_hz / grid.spacing_hz, 10 * np.log10(power / calibration.unit_energy)


def replayed(folder):
    """The centroids that a recording gives."""
    return np.array(replay(load_run(folder))[0]["centroids.csv"][1:])
