"""The server as a program: open the radio, gather the nodes, calibrate, and run the rounds."""

import contextlib
import secrets
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from common.errors import AirmeansError, InputError, log
from common.kmeans.result_files import load_init
from common.phy.tone_grid import ToneGrid
from common.storage import write_json
from edge_server.control.admission import CANNOT_BURST, Admission
from edge_server.control.membership import Membership
from edge_server.control.orders import Dispatcher, Stopped
from edge_server.control.router import Transport
from edge_server.link.preconditions import require_frequency_lock
from edge_server.link.radio_link import RadioLink
from edge_server.link.receiver import Receiver
from edge_server.run.loop import Control, KMeansRun, NodeStatus
from edge_server.run.radio_rounds import RadioRounds, start_from_nodes
from edge_server.store import run_folder
from edge_server.store.air_log import logging_air
from edge_server.store.checkpoint import NODE_DIGEST, NODE_POINTS, NODE_SKIPPED, SERIES, under
from edge_server.store.recording import Recorder
from edge_server.store.run_folder import RunFolder
from hardware.guard import RadioOpener


@dataclass(frozen=True)
class Site:
    """The server's two connections to the world, and whom it expects."""

    transport: Transport
    open_radio: RadioOpener
    admission: Admission


@contextlib.contextmanager
def assembled(site: Site, control: Control) -> Iterator[tuple[Dispatcher, Receiver]]:
    """The server's radio, tuned, and its nodes, joined. All are muted afterwards."""
    settings = site.admission.settings
    receiver = Receiver(
        site.open_radio,
        ToneGrid(settings.radio),
        settings.channel.antennas,
        settings.network.patience_s,
    )
    with contextlib.closing(receiver):
        if settings.radio.framing == "burst" and receiver.info.timing == "none":
            raise InputError(f"The server's radio {CANNOT_BURST}.")
        membership = Membership(
            site.transport, site.admission, secrets.randbits(62) + 1, receiver.info
        )
        dispatcher = Dispatcher(site.transport, membership, control.stop)
        receiver.pause = dispatcher.pause
        control.nodes = lambda: _statuses(dispatcher, None)
        try:
            dispatcher.gather()
            control.gathered = True
            yield dispatcher, receiver
        finally:
            dispatcher.release()


def calibrated(dispatcher: Dispatcher, receiver: Receiver, control: Control) -> RadioLink:
    log.info("Calibrating %d nodes.", len(dispatcher.joined()))
    link = RadioLink(dispatcher.settings, dispatcher, receiver)
    control.nodes = lambda: _statuses(dispatcher, link)
    link.ready_nodes()
    return link


def run_on_radios(
    site: Site,
    folder: RunFolder,
    control: Control,
    fidelity: str,
    scorer: Callable[[KMeansRun, RadioRounds], dict[str, Any]] | None = None,
) -> None:
    """Finishes the folder, whatever stops the rounds. `scorer` adds to the summary."""
    admission, resumed = site.admission, folder.resumed
    known_points: dict[str, int] = {}
    if resumed:
        admission.features = resumed.start.features
        admission.digests = under(NODE_DIGEST, resumed.digests)
        known_points = {name: int(n) for name, n in under(NODE_POINTS, resumed.tallies).items()}
        admission.names = tuple({*admission.names, *admission.digests})
        admission.count = max(admission.count, len(admission.digests))
        admission.series = int(resumed.digests.get(SERIES, admission.series))
    with assembled(site, control) as (dispatcher, receiver):
        dispatcher.membership.points |= known_points
        run = _open_run(dispatcher, folder, fidelity)
        link = calibrated(dispatcher, receiver, control)
        require_frequency_lock(link)
        _pin_nodes(run, dispatcher)
        run.open(radio=True)
        write_json(folder.path / run_folder.CALIBRATION, link.calibration)
        with logging_air(folder.path, link, control.nodes) as air_log:
            recorder = Recorder(folder.path / run_folder.RECORDING, run.settings)
            rounds = RadioRounds(link, run, recorder, air_log)
            failure = _play(run, rounds, dispatcher, control)
            dispatcher.stop = threading.Event()  # the last orders go out even after Ctrl-C
            scores = rounds.final_scores() | rounds.account.summary(run.round)
            scores |= scorer(run, rounds) if scorer else {}
        write_json(folder.path / run_folder.CALIBRATION, link.calibration)
        run.finish(scores)
        if failure:
            log.info("The run stopped after round %d, with its results kept.", run.round)
            raise failure
        if run.done:
            dispatcher.dismiss()


def _play(
    run: KMeansRun, rounds: RadioRounds, dispatcher: Dispatcher, control: Control
) -> AirmeansError | None:
    """Returns what stopped the rounds, unless that was the user or their end."""

    def on_round(round: int, inertia: float | None) -> None:
        _pin_nodes(run, dispatcher)
        control.on_round(round, inertia)

    try:
        run.run(rounds.play, Control(control.stop, on_round))
    except Stopped:
        pass
    except AirmeansError as error:
        return error
    return None


def _open_run(dispatcher: Dispatcher, folder: RunFolder, fidelity: str) -> KMeansRun:
    init = load_init(dispatcher.settings, dispatcher.membership.admission.features or ())
    start = folder.resumed.start if folder.resumed else start_from_nodes(dispatcher, init)
    run = KMeansRun(dispatcher.settings, start, fidelity, folder)
    run.pin_init(init)
    run.digests[SERIES] = str(dispatcher.membership.admission.series)
    return run


def _pin_nodes(run: KMeansRun, dispatcher: Dispatcher) -> None:
    """Let the checkpoint remember who has joined, and with what data."""
    for name, points in dispatcher.membership.points.items():
        run.digests[NODE_DIGEST + name] = dispatcher.membership.admission.digests[name]
        run.tallies[NODE_POINTS + name] = points
        if facts := dispatcher.facts(name):
            run.tallies[NODE_SKIPPED + name] = facts.skipped_rows


def _statuses(dispatcher: Dispatcher, link: RadioLink | None) -> list[NodeStatus]:
    """Called from the live view's thread, so it works on copies."""
    members = dispatcher.membership.members.copy()
    nodes = link.calibration.nodes.copy() if link else {}
    statuses = []
    for name in sorted(
        {*dispatcher.membership.admission.names, *dispatcher.membership.points.copy(), *members}
    ):
        state: str = members[name].state if name in members else "absent"
        if state == "joined" and link:
            state = "left out" if name in link.troubles else "on air" if name in nodes else state
        node = nodes.get(name)
        power_db, offset_ppm = (node.power_db, node.offset_ppm) if node else (None, None)
        statuses.append(NodeStatus(name, state, power_db, offset_ppm))
    return statuses
