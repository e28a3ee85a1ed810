"""A whole lab on one machine: the air and each node as a process, and the server in this one."""

import contextlib
import itertools
import json
import logging
import re
import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from airmeans.lab.processes import Child, scratch_folder, stop_all
from airmeans.simulator.link import SimulatedNodes
from common.arrays import Floats
from common.data.dataset import Dataset
from common.data.sharing import devices_by_node
from common.errors import AirmeansError, InputError, events, log, plain
from common.jobs.link import Call
from common.plugins.registry import Need
from common.protocol.attendance import quorum_of
from common.protocol.messages import SERVER_RADIO
from common.protocol.sockets import Security
from common.settings.experiment import Data, NodeRadio, Settings
from common.settings.experiment_file import dump_settings
from common.signals import Stopped
from edge_node.settings import NodeSettings, OwnRadio
from edge_server.control.admission import Admission
from edge_server.control.router import open_router
from edge_server.run.engine import Control
from edge_server.run.radio_sums import Site
from hardware.backends import AIR_BACKENDS, RADIOS, is_real, radio_of, radio_opener
from hardware.radio import LEFT_MUTED, NOT_MUTED, RadioChoice

_FREE_PORT = "tcp://127.0.0.1:*"
_LABELS = "airmeans.labels"  # no feature has this name
_MOST_RESTARTS = 3  # of each node


def radio_choice(settings: Settings, name: str) -> RadioChoice:
    choice = radio_of(settings, name)
    RADIOS[choice.backend]
    if is_real(choice.backend) and not choice.address:
        key = "radio.address" if name == SERVER_RADIO else f"nodes.{name}.address"
        raise InputError(f"A {choice.backend} needs an explicit address.", f"Set {key}.")
    return choice


def own_radio(settings: Settings, choice: RadioChoice) -> OwnRadio:
    """A node's radio, allowed just what the experiment names."""
    radio, ceiling_db = settings.radio, settings.nodes.get(choice.name, NodeRadio()).max_tx_gain_db
    return OwnRadio(
        choice.backend,
        choice.address,
        radio.carrier_hz,
        radio.max_tx_gain_db if ceiling_db is None else ceiling_db,
        radio.sample_rate_hz,
        choice.clock_source,
        choice.time_source,
    )


@contextlib.contextmanager
def local_site(
    settings: Settings,
    dataset: Dataset,
    control: Control,
    needs: tuple[Need, ...],
    plugin_flags: Sequence[str],
    ledgers: Path | None = None,
) -> Iterator[Site]:
    """The nodes of a private run keep their ledgers in `ledgers`, for a resume to find."""
    devices = devices_by_node(settings, dataset.device_names)
    names, emulates = tuple(devices), settings.data.devices_per_node > 1
    choices = [radio_choice(settings, name) for name in (SERVER_RADIO, *names)]
    if settings.network.keys:  # that lab's own air wants keys, and these nodes hold none
        choices = [replace(c, address=None) if c.backend in AIR_BACKENDS else c for c in choices]
    outlasts_testbed = [bool(choice.address) for choice in choices[1:]]

    def tones_of(names: Sequence[str], call: Call) -> dict[str, Floats]:
        return SimulatedNodes(settings, dataset).tones_of(names, call)

    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(scratch_folder())
        router = stack.enter_context(open_router(_FREE_PORT, Security()))
        air: list[Child] = []
        nodes: list[Child] = []
        stack.callback(stop_all, air)
        stack.callback(_pass_on_last_words, nodes, outlasts_testbed)
        stack.callback(stop_all, nodes)  # first, while there is still an air to mute in
        if any(choice.address is None for choice in choices):
            choices = _start_air(settings, choices, scratch, air)
        log.info("Starting %d nodes.", len(names))
        for number, choice in enumerate(choices[1:]):
            if control.stop.is_set():
                raise Stopped
            share, path = dataset.share_of(*devices[choice.name]), scratch / f"{number}.yaml"
            node = NodeSettings(
                name=choice.name,
                server=router.endpoint,
                data=_hand_over(share, path.with_suffix(".npz"), emulates),
                ledger=str(ledgers.absolute() / f"{number}.ledger") if ledgers else None,
                radio=own_radio(settings, choice),
                silence_s=2 * settings.network.deadline_s,
                devices=devices[choice.name] * emulates,
            )
            path.write_text(dump_settings(node), "utf-8")
            arguments = ["node", str(path), *plugin_flags]
            nodes.append(Child(f"Node {choice.name!r}", arguments, path.with_suffix(".log")))
        admission = Admission(
            settings, len(names), names, only_named=True, features=dataset.features, needs=needs
        )
        open_radio = stack.enter_context(radio_opener(choices[0], Security()))
        with _minding(air, nodes, admission, control):
            yield Site(router, open_radio, admission, tones_of)


def _pass_on_last_words(nodes: list[Child], outlasts_testbed: list[bool]) -> None:
    """How each node has left its radio."""
    for node in itertools.compress(nodes, outlasts_testbed):
        lines = node.log.read_text(errors="replace").splitlines()
        if said := [line for line in lines if LEFT_MUTED in line or NOT_MUTED in line]:
            level = logging.WARNING if NOT_MUTED in said[-1] else logging.INFO
            log.log(level, "%s: %s", node.title, said[-1].strip())


def _hand_over(share: Dataset, path: Path, emulates: bool) -> Data:
    """A node gets a file with its own points, and no others."""
    if not share.features:
        return Data()
    beside: Any = {"device": np.array(share.device_names)[share.device]} if emulates else {}
    beside |= {} if share.labels is None else {_LABELS: share.labels}
    np.savez(path, points=share.points, features=np.array(share.features), **beside)
    return Data(
        str(path), columns=share.features, label_column=_LABELS if _LABELS in beside else None
    )


def _start_air(
    settings: Settings, choices: list[RadioChoice], scratch: Path, started: list[Child]
) -> list[RadioChoice]:
    """Returns the choices with their addresses filled in."""
    (path := scratch / "air.yaml").write_text(dump_settings(settings), "utf-8")
    plutos = [c.name for c in choices if c.backend == "virtual-pluto" and c.address is None]
    arguments = ["air", str(path), f"--bind={_FREE_PORT}"]
    arguments += [f"--virtual-pluto={name}" for name in plutos]
    started.append(air := Child("The simulated air", arguments, scratch / "air.log", talks=True))
    found = json.loads(air.first_line())
    for said in re.findall("(?m)^warning: (.*)", air.log.read_text(errors="replace")):
        log.warning("%s", said)
    return [
        replace(c, address=c.address or found["plutos"].get(c.name, found["air"])) for c in choices
    ]


@contextlib.contextmanager
def _minding(
    air: list[Child], nodes: list[Child], admission: Admission, control: Control
) -> Iterator[None]:
    """Start again a node that dies.

    Stop the run if the air dies, a node dies before all have joined, or too few are left.
    """
    over, dead, status = threading.Event(), list[Child](), control.status
    quorum, names = quorum_of(admission.settings, len(nodes)), admission.names
    restarts = [0] * len(nodes)

    def cure_for(name: str) -> str:
        if status.phase == "starting" or name not in names:
            return "The testbed is starting its nodes." * (status.phase == "starting")
        if restarts[number := names.index(name)] == _MOST_RESTARTS:
            return f"It was started again {_MOST_RESTARTS} times. To try again, stop and resume."
        process = nodes[number].process.pid
        return f"The testbed starts it again if it ends. If it hangs, kill its process, {process}."

    def watch() -> None:
        while not (dead or over.wait(0.2)):
            ended = [node for node in nodes if node.process.poll() is not None]
            # A node that the server has dismissed ends with status 0.
            failed = [x for x in ended if x.process.returncode or status.phase == "starting"]
            dead.extend(child for child in air if child.process.poll() is not None)
            if status.phase == "starting" or len(nodes) - len(ended) < quorum:
                dead.extend(failed)
            for node in failed if status.phase == "running" and not dead else ():
                if restarts[number := nodes.index(node)] < _MOST_RESTARTS:
                    events.warning("Starting a node again. %s", node.last_words())
                    stop_all([node])
                    nodes[number] = Child(node.title, node.arguments, node.log)
                    restarts[number] += 1
        if dead:
            status.failure = plain(dead[0].last_words().replace("\n", " "))
            control.stop.set()

    admission.cure_for = cure_for
    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield
    except Stopped:
        if not dead:
            raise
    finally:
        over.set()
        thread.join()
    if dead:
        raise AirmeansError(dead[0].last_words())
