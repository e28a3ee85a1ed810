"""Real faults to put into a `MemoryLab`, and the words by which each must be named."""

import dataclasses

import msgspec
import numpy as np

from common.protocol import messages as m
from edge_server.link.linktest import run_linktest
from hardware.air.impairments import Impairments
from hardware.air.neighbours import noise_power
from hardware.air.processes import white_noise
from tests.support.memory_lab import MemoryLab


def after_round(node, round, act):
    def watch(reply):
        if isinstance(reply, m.Ready) and reply.round == round:
            act()
        return reply

    node.tamper = watch


def kill(lab, name="d3"):
    def die():
        lab.nodes[name].dead = True
        lab.nodes[name].radio.mute()

    after_round(lab.nodes[name], 4, die)


def freeze(lab, name="d3"):
    after_round(lab.nodes[name], 4, lambda: setattr(lab.nodes[name], "frozen", True))


def kill_while_looping(lab, round, name="d3"):
    """Its radio loops on."""
    node = lab.nodes[name]

    def die():
        node.dead |= node.transmitter.playing

    after_round(node, round, die)


def unplug(lab, name="d3"):
    def pull():
        lab.air.path(name).taps[:] = 0
        lab.air.path(name)._tables.clear()

    after_round(lab.nodes[name], 4, pull)


def weaken(lab, name="d3"):
    """At its ceiling of -10 dB, its path leaves it 12 dB short of the target."""
    taps = lab.air.path(name).taps
    target = noise_power(lab.grid.spacing_hz, lab.settings.channel.snr_db - 12 + 10)
    taps *= np.sqrt(target) / lab.grid.tone_amplitude / np.linalg.norm(taps)


def jam(lab, over_db=40):
    rng = np.random.default_rng(0)

    def add(total, listener, time_s):
        if abs(listener.carrier_hz - lab.grid.carrier_hz) < 10e6:
            total += white_noise(rng, len(total), noise_power(listener.sample_rate_hz, over_db))

    lab.air._sources.append(add)


def cap_receive_gain(lab):
    tune = lab.server_radio.tune
    lab.server_radio.tune = lambda *to: dataclasses.replace(tune(*to), rx_gain_range_db=(-20, -15))


FAULTS = {
    "dead": (kill, "No answer from 'd3'"),
    "frozen": (freeze, "node 'd3' is frozen"),
    "unplugged": (unplug, "'d3' is left out: the server cannot hear it"),
    "weak": (weaken, "'d3' is too weak"),
    "jammer that comes": (lambda lab: after_round(lab.nodes["d1"], 4, lambda: jam(lab)), "jammer"),
    "jammer from the start": (lambda lab: jam(lab, 60), "jammer"),
    "too little receive gain": (cap_receive_gain, "too little receive gain"),
}


# What the tone test must name, each at a level that spoils the sum.
RADIO_FAULTS = {
    "images": {"iq_imbalance": 1.0},
    "sidebands": {"sideband_db": -5},
    "leak": {"muted_gain_db": -10},
    "compression": {"compression_db": -60},
    "drift": {"random_walk_ppm": 2},
}


def spoil_radio(lab, name, **keys):
    """This radio alone gets these of the air's keys."""
    air = msgspec.structs.replace(lab.settings.air, **keys)
    lab.air._radios[name] = Impairments(air, lab.settings.seed, name)


def linktest_with(fault, keys, trials=40):
    lab = MemoryLab("bench", keys)
    FAULTS[fault][0](lab)
    with lab.link() as link:
        return run_linktest(link, trials, 50).result
