"""The server as a program: open the radio, gather the nodes, calibrate, and run the rounds."""

import contextlib
import logging
import secrets
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from common.errors import AirmeansError, InputError
from common.kmeans.census import Census
from common.kmeans.result_files import load_init
from common.kmeans.start import Start, census_from_range, choose_start
from common.phy.tone_grid import MAX_MEAN_TONE_ENERGY, ToneGrid
from common.protocol import messages as m
from edge_server.control.admission import CANNOT_BURST, Admission
from edge_server.control.membership import Membership
from edge_server.control.orders import Dispatcher, Stopped
from edge_server.control.router import Transport
from edge_server.link.preconditions import require_frequency_lock
from edge_server.link.radio_link import RadioLink
from edge_server.link.receiver import Receiver
from edge_server.phy.calibration import write_calibration
from edge_server.run import run_folder
from edge_server.run.checkpoint import NODE_DIGEST, NODE_POINTS, NODE_SKIPPED, under
from edge_server.run.loop import Control, KMeansRun, NodeStatus
from edge_server.run.radio_rounds import RadioRounds
from edge_server.run.recording import Recorder
from edge_server.run.run_folder import RunFolder
from hardware.access import RadioOpener

log = logging.getLogger("airmeans")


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
    receiver = Receiver(site.open_radio, ToneGrid(settings.radio), settings.network.patience_s)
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
    link = RadioLink(dispatcher.membership.admission.settings, dispatcher, receiver)
    control.nodes = lambda: _statuses(dispatcher, link)
    link.ready_nodes()
    return link


def run_on_radios(
    site: Site,
    folder: RunFolder,
    control: Control,
    fidelity: str,
    scorer: Callable[[KMeansRun], dict[str, Any]] | None = None,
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
    with assembled(site, control) as (dispatcher, receiver):
        dispatcher.membership.points |= known_points
        course = _open_course(dispatcher, folder, fidelity)
        link = calibrated(dispatcher, receiver, control)
        require_frequency_lock(link)
        _pin_nodes(course, dispatcher)
        course.open(radio=True)
        write_calibration(folder.path / run_folder.CALIBRATION, link.calibration)
        record = admission.settings.radio.record
        recorder = Recorder(folder.path / run_folder.RECORDING, course.settings) if record else None
        rounds = RadioRounds(link, course, recorder)

        def on_round(round: int, inertia: float | None) -> None:
            _pin_nodes(course, dispatcher)
            control.on_round(round, inertia)

        failure = None
        try:
            course.run(rounds.play, Control(control.stop, on_round))
        except Stopped:
            pass
        except AirmeansError as error:
            failure = error
        dispatcher.stop = threading.Event()  # the last orders go out even after Ctrl-C
        scores = rounds.final_scores() | rounds.account() | (scorer(course) if scorer else {})
        write_calibration(folder.path / run_folder.CALIBRATION, link.calibration)
        course.finish(scores)
        if failure:
            log.info("The run stopped after round %d, with its results kept.", course.round)
            raise failure
        if course.done:
            dispatcher.ask(dict.fromkeys(dispatcher.joined(), m.Goodbye()))


def _open_course(dispatcher: Dispatcher, folder: RunFolder, fidelity: str) -> KMeansRun:
    settings, features = (
        dispatcher.membership.admission.settings,
        dispatcher.membership.admission.features or (),
    )
    init = load_init(settings, features)
    start: Start
    if folder.resumed:
        start = folder.resumed.start
    else:
        members = [dispatcher.membership.members[name] for name in dispatcher.joined()]
        points = sum(member.facts.points for member in members if member.facts)
        if not points:
            raise InputError("No node holds any point.", "Start the nodes with --data.")
        if settings.data.range is None:
            census = Census.merged([member.census for member in members if member.census])
        else:
            census = census_from_range(settings, features, points)
        start = choose_start(settings, features, len(members), census, init)
    course = KMeansRun(settings, start, fidelity, folder)
    course.pin_init(init)
    if course.plan.mean_tone_energy > MAX_MEAN_TONE_ENERGY:
        raise InputError(
            "These tones carry more energy than a converter has room for.",
            "Lower numerals.symbol_energy.",
        )
    return course


def _pin_nodes(course: KMeansRun, dispatcher: Dispatcher) -> None:
    """Let the checkpoint remember who has joined, and with what data."""
    for name, points in dispatcher.membership.points.items():
        course.digests[NODE_DIGEST + name] = dispatcher.membership.admission.digests[name]
        course.tallies[NODE_POINTS + name] = points
        if facts := dispatcher.facts(name):
            course.tallies[NODE_SKIPPED + name] = facts.skipped_rows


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
