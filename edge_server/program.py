"""The server as a program: open the radio, gather the nodes, calibrate, and run the rounds."""

import contextlib
import logging
import secrets
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from common import messages as m
from common.census import Census
from common.errors import AirmeansError, InputError
from common.result_files import load_init
from common.tone_grid import MAX_MEAN_TONE_ENERGY, ToneGrid
from edge_server import run_folder
from edge_server.admission import CANNOT_BURST, Admission
from edge_server.calibration import write_calibration
from edge_server.checkpoint import NODE_DIGEST, NODE_POINTS, NODE_SKIPPED, under
from edge_server.course import Control, Course, NodeStatus
from edge_server.fleet import Fleet, Stopped
from edge_server.node_link import Link
from edge_server.preconditions import require_frequency_lock
from edge_server.radio_rounds import RadioRounds
from edge_server.receiver import Receiver
from edge_server.recording import Recorder
from edge_server.roster import Roster
from edge_server.run_folder import RunFolder
from edge_server.start import Start, census_from_range, choose_start
from edge_server.station import Station
from hardware.access import RadioOpener

log = logging.getLogger("airmeans")


@dataclass(frozen=True)
class Site:
    """The server's two connections to the world, and whom it expects."""

    link: Link
    open_radio: RadioOpener
    admission: Admission


@contextlib.contextmanager
def assembled(site: Site, control: Control) -> Iterator[tuple[Fleet, Receiver]]:
    """The server's radio, tuned, and its nodes, joined. All are muted afterwards."""
    settings = site.admission.settings
    receiver = Receiver(site.open_radio, ToneGrid(settings.radio), settings.network.patience_s)
    with contextlib.closing(receiver):
        if settings.radio.framing == "burst" and receiver.info.timing == "none":
            raise InputError(f"The server's radio {CANNOT_BURST}.")
        roster = Roster(site.link, site.admission, secrets.randbits(62) + 1, receiver.info)
        fleet = Fleet(site.link, roster, control.stop)
        receiver.pause = fleet.pause
        control.nodes = lambda: _statuses(fleet, None)
        try:
            fleet.gather()
            control.gathered = True
            yield fleet, receiver
        finally:
            fleet.release()


def calibrated(fleet: Fleet, receiver: Receiver, control: Control) -> Station:
    log.info("Calibrating %d nodes.", len(fleet.joined()))
    station = Station(fleet.roster.admission.settings, fleet, receiver)
    control.nodes = lambda: _statuses(fleet, station)
    station.ready_nodes()
    return station


def run_on_radios(
    site: Site,
    folder: RunFolder,
    control: Control,
    fidelity: str,
    scorer: Callable[[Course], dict[str, Any]] | None = None,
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
    with assembled(site, control) as (fleet, receiver):
        fleet.roster.points |= known_points
        course = _open_course(fleet, folder, fidelity)
        station = calibrated(fleet, receiver, control)
        require_frequency_lock(station)
        _pin_nodes(course, fleet)
        course.open(radio=True)
        write_calibration(folder.path / run_folder.CALIBRATION, station.calibration)
        record = admission.settings.radio.record
        recorder = Recorder(folder.path / run_folder.RECORDING, course.settings) if record else None
        rounds = RadioRounds(station, course, recorder)

        def on_round(round: int, inertia: float | None) -> None:
            _pin_nodes(course, fleet)
            control.on_round(round, inertia)

        failure = None
        try:
            course.run(rounds.play, Control(control.stop, on_round))
        except Stopped:
            pass
        except AirmeansError as error:
            failure = error
        fleet.stop = threading.Event()  # the last orders go out even after Ctrl-C
        scores = rounds.final_scores() | rounds.account() | (scorer(course) if scorer else {})
        write_calibration(folder.path / run_folder.CALIBRATION, station.calibration)
        course.finish(scores)
        if failure:
            log.info("The run stopped after round %d, with its results kept.", course.round)
            raise failure
        if course.done:
            fleet.ask(dict.fromkeys(fleet.joined(), m.Goodbye()))


def _open_course(fleet: Fleet, folder: RunFolder, fidelity: str) -> Course:
    settings, features = fleet.roster.admission.settings, fleet.roster.admission.features or ()
    init = load_init(settings, features)
    start: Start
    if folder.resumed:
        start = folder.resumed.start
    else:
        members = [fleet.roster.members[name] for name in fleet.joined()]
        points = sum(member.facts.points for member in members if member.facts)
        if not points:
            raise InputError("No node holds any point.", "Start the nodes with --data.")
        if settings.data.range is None:
            census = Census.merged([member.census for member in members if member.census])
        else:
            census = census_from_range(settings, features, points)
        start = choose_start(settings, features, len(members), census, init)
    course = Course(settings, start, fidelity, folder)
    course.pin_init(init)
    if course.plan.mean_tone_energy > MAX_MEAN_TONE_ENERGY:
        raise InputError(
            "These tones carry more energy than a converter has room for.",
            "Lower numerals.symbol_energy.",
        )
    return course


def _pin_nodes(course: Course, fleet: Fleet) -> None:
    """Let the checkpoint remember who has joined, and with what data."""
    for name, points in fleet.roster.points.items():
        course.digests[NODE_DIGEST + name] = fleet.roster.admission.digests[name]
        course.tallies[NODE_POINTS + name] = points
        if facts := fleet.facts(name):
            course.tallies[NODE_SKIPPED + name] = facts.skipped_rows


def _statuses(fleet: Fleet, station: Station | None) -> list[NodeStatus]:
    """Called from the live view's thread, so it works on copies."""
    members = fleet.roster.members.copy()
    nodes = station.calibration.nodes.copy() if station else {}
    statuses = []
    for name in sorted({*fleet.roster.admission.names, *fleet.roster.points.copy(), *members}):
        state: str = members[name].state if name in members else "absent"
        if state == "joined" and station:
            state = "left out" if name in station.troubles else "on air" if name in nodes else state
        node = nodes.get(name)
        power_db, offset_ppm = (node.power_db, node.offset_ppm) if node else (None, None)
        statuses.append(NodeStatus(name, state, power_db, offset_ppm))
    return statuses
