"""A node on its own file and ledger, and all that a server can see of it."""

import numpy as np

from common.kmeans import tasks
from common.kmeans.private.release import Question
from common.protocol import messages as m
from common.settings.experiment import Data
from common.settings.experiment_file import load_settings
from edge_node.agent import Agent
from edge_node.consent import Consent
from edge_node.ledger import Ledger
from edge_node.own_data import OwnData
from hardware.air.loopback import LoopbackRadio
from hardware.safety import TransmitLimits, Transmitter
from tests.support.requests import request_for

BOX = np.array([[0.0, 0], [100, 100]])
SITES = np.array([[20.0, 20], [80, 80], [20, 80]])
PAGE = m.Page(1, 0, 40, bytes(128), (20, 30), 1.0)


class PrivateNode:
    """It is its own air, and keeps what it has said and played in `seen`."""

    converter_bits = 0

    def __init__(self, file, name="a", max_epsilon=None, ledger=None, devices=(), **data):
        self.ledger, self.seen = Ledger(ledger or f"{file}.ledger", max_epsilon), []
        may_guess = self.ledger.max_epsilon is None
        self.data = OwnData(name, Data(str(file), **data), devices, may_guess=may_guess)
        radio = Transmitter(lambda: LoopbackRadio(self, name), TransmitLimits(None, None, 4e6))
        hello = m.Hello(name, 1, 0, self.data.features)
        self.agent = Agent(hello, self.data.for_run, radio, Consent(self.ledger))
        self.seen.append(self.agent.hello())

    def obey(self, order):
        self.seen.append(reply := self.agent.handle(order))
        return reply

    def join(self, epsilon=4, series=1, features=("x", "y"), **keys):
        keys |= {"privacy.epsilon": epsilon, "data.range": dict.fromkeys(features, (0, 100))}
        return self.obey(m.Welcome(7, load_settings(None, keys), features, (), series))

    def ask(self, rho=1e-3, sites=SITES, radii=None, scale=1.0):
        """The samples that it plays."""
        question, self.samples = Question(BOX, sites, radii, rho), None
        sent = question.arrays() | {"centroids": BOX, "value_scales": np.full(question.size, 1e3)}
        request = request_for(tasks.ROUND, 1, sent, np.full(2, scale))
        self.obey(m.Transmit(1, 0, request, PAGE, -30, 0, None, run=7, token=1))
        return self.samples

    def score(self, centroids=SITES, scale=1.0):
        request = request_for(tasks.SCORE, 0, {"centroids": centroids}, np.full(2, scale))
        return self.obey(m.Query(request, run=7, token=1))

    def play(self, antenna, samples):
        self.samples = samples.tobytes()
        self.seen.append((antenna, self.samples))

    def charge(self, seconds):
        pass

    def stop(self, name):
        pass
