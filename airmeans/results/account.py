"""The one account of a run that the terminal, the live page and the report all give."""

import re
import shlex
from pathlib import Path

import msgspec

from airmeans.results.glance import Glance
from common.errors import plain
from common.jobs import file_names as names
from common.jobs.own_loop import OwnLoop
from common.settings.experiment import KMEANS, LEARN
from common.wording import counted, listed
from edge_server.store.status import ON_AIR, LinkStatus, NodeStatus, Status

_CHECKS = {"linktest": "A link test", "calibrate": "A calibration"}
_PLACES = {"simulate": "simulated", "testbed": "on a testbed", "server": "on a server's nodes"}
_HEALTHY = ("running", "finishing", "finished", "converged", "passed")
_PATIENT = ("waiting for the run", "starting", "calibrating", "idle")
_LOST = {
    "killed": "The run's process is gone, and did not finish its folder.",
    "silent": "The run has stopped writing: it is suspended, or was killed.",
}
_GOOD_RATIO = 1.1  # to pooled k-means, of a run that has ended
_LOG_TAIL_BYTES, _MOST_EARLIER = 2**18, 20
_WARNING = re.compile(r"^\S+ (\d\d:\d\d:\d\d)\S* (?:WARNING|ERROR) (.*)", re.MULTILINE)


class Result(msgspec.Struct):
    name: str
    value: float
    note: str = ""  # its yardstick, and which way is better


class Account:
    """The live page is sent every attribute."""

    def __init__(self, seen: Glance, pooled: float | None = None) -> None:
        """`pooled`, the inertia's yardstick, is for a run whose summary has none yet."""
        status, saved, summary = seen.status or _status_from_results(seen), seen.saved, seen.summary
        if summary and summary.pooled_inertia is not None:
            pooled = summary.pooled_inertia
        self.name, self.kind = plain(seen.folder.name), plain(_kind(seen, status))
        self.state, self.is_live = plain(_state(seen, status)), status.is_live
        round = summary.rounds if summary else status.round
        goal = f" of {saved.rounds}" if saved and status.job != OwnLoop.name else ""
        self.progress = f"round {round}{goal}" if status.job else ""
        self.resume = plain(_resume(seen, status, self.state))
        self.nodes, self.node_count = status.nodes(), status.node_count()
        self.sharing = plain(status.link.sharing)
        self.why_no_curve = "" if status.is_preparing else _why_no_curve(seen, status)
        self.why_no_air = "" if status.is_preparing else _why_no_air(status)

        # Only a server must add up the inertia from what its nodes tell.
        adds_up = status.job == KMEANS and status.command == "server"
        known = saved.nodes.values() if saved and adds_up else ()
        self.whole_devices = sum(len(node.devices) or 1 for node in known)  # fewer is partial
        self.pooled, self.results = pooled, _results(seen, status, pooled, self.whole_devices)

        self.troubles = _troubles(seen, status)  # now, or at its end
        caution = [plain(summary.caution)] if summary and summary.caution else []
        lasting = dict.fromkeys([*status.warnings, *caution])  # they hold for the whole run
        self.warnings = [text for text in lasting if text not in self.troubles]
        logged = seen.read(names.EVENTS, _logged_warnings) or {}
        earlier = [(at, x) for x, at in logged.items() if x not in (*self.troubles, *lasting)]
        self.earlier = earlier[:_MOST_EARLIER]  # with their times, the latest first
        self.warnings += [f"{x} is damaged, so what it holds is not shown." for x in seen.damaged]

        if self.state not in _HEALTHY or self.troubles or self.warnings:
            self.tone = "neither" if self.state in _PATIENT else "bad"
        else:
            is_poor = summary and pooled and (summary.inertia or 0) > _GOOD_RATIO * pooled
            self.tone = "neither" if is_poor else "good"


def _troubles(seen: Glance, status: Status) -> list[str]:
    troubles = status.troubles()
    if seen.test:
        troubles = [*map(plain, seen.test.causes)]
    elif status.phase in _LOST and not seen.summary:
        troubles = [_LOST[status.phase]]
    if seen.summary and (unheard := seen.summary.radio.unheard_nodes):
        troubles.append(f"{listed(unheard)} joined, but took part in no round.")
    return troubles


def _status_from_results(seen: Glance) -> Status:
    """For a folder that has none, as those of releases 0.1 and 0.2."""
    status, measured = Status(phase="ended"), seen.calibration.nodes if seen.calibration else {}
    nodes = [NodeStatus(name, ON_AIR, x.power_db, x.offset_ppm) for name, x in measured.items()]
    sharing = seen.summary.radio.sharing.statement if seen.summary else ""
    status.link = LinkStatus(nodes, sharing=sharing)
    if saved := seen.saved:
        status.command, status.job, status.round = saved.fidelity, saved.job, saved.round
    elif summary := seen.summary:
        status.command, status.job = summary.fidelity, OwnLoop.name if summary.task else KMEANS
    elif measured and not (seen.folder / names.ROUNDS).exists():
        status.command = "linktest" if (seen.folder / names.LINKTEST).exists() else "calibrate"
    status.plugins = None if status.job == OwnLoop.name else []
    return status


def _state(seen: Glance, status: Status) -> str:
    if seen.summary and status.phase != "failed":
        return seen.summary.status
    if status.phase != "ended":
        return "no news" if status.phase == "silent" else status.phase
    if seen.test:
        return "passed" if seen.test.passed else "failed"
    if status.command == "calibrate":
        return "failed" if status.troubles() else "passed" if seen.status else "finished"
    if seen.damaged:
        return "not known"
    return "unfinished" if status.command else "waiting for the run"


def _kind(seen: Glance, status: Status) -> str:
    if status.command not in _PLACES:
        return _CHECKS.get(status.command, "")
    what, saved = f"The job {status.job!r}", seen.saved
    if status.job == KMEANS:
        what = "Private k-means" if saved and saved.privacy.get("epsilon") else "k-means"
        what += f" by the {saved.scheme} scheme" if saved else ""
    elif status.job == LEARN:
        what = "Learning a classifier"
    elif status.job == OwnLoop.name:
        told = saved or seen.summary
        what = "An open_air loop" + (f" of the task {told.task!r}" if told else "")
    return f"{what}, {_PLACES[status.command]}"


def _results(seen: Glance, status: Status, pooled: float | None, whole: int) -> list[Result]:
    summary, figures, notes = seen.summary, status.latest, {}
    if summary:
        figures = {"inertia": summary.inertia} if summary.metrics is None else summary.metrics
    if test := seen.test:
        figures = {"SNR in dB": test.snr_db, "a sum's RMS error": test.rms_error}
        if law := test.law or test.law_selective:
            notes["a sum's RMS error"] = f"theory allows {law:.3g}; lower is better"
    elif status.command == "calibrate" and seen.calibration:
        figures = {"nodes calibrated": len(seen.calibration.nodes)}
        figures["SNR in dB"] = seen.calibration.snr_db
    elif status.job == LEARN and seen.saved and seen.saved.classes:
        notes["accuracy"] = f"guessing gives {1 / len(seen.saved.classes):.2g}; higher is better"
        notes["test_loss"] = "lower is better"
    elif status.job == "sums":
        notes = {"rms_error": "lower is better", "gain": "1 is right"}
    elif status.job == KMEANS and (inertia := figures.get("inertia")) is not None:
        notes["inertia"] = "lower is better"
        if summary and summary.unscored_nodes:
            notes["inertia"] = (
                f"partial: without {listed(summary.unscored_nodes)}, absent at the end"
            )
        elif not summary and status.devices < whole:
            notes["inertia"] = f"partial: from {status.devices} of {counted(whole, 'device')}"
        elif pooled:
            notes["inertia"] = f"{inertia / pooled:.3f} × pooled k-means; lower is better"
    return [
        Result(plain(name), x, notes.get(name, "")) for name, x in figures.items() if x is not None
    ]


def _resume(seen: Glance, status: Status, state: str) -> str:
    if status.is_live or status.phase == "silent" or not (saved := seen.saved):
        return ""
    is_done = state in _HEALTHY
    if status.plugins is None:
        return "" if is_done else "To carry on, run its script or sweep again, and have it resume."
    plugins = [f"--plugin={plugin}" for plugin in status.plugins]
    command = shlex.join(
        ["airmeans", status.command, *plugins, "--resume", "--out", str(seen.folder)]
    )
    if not is_done:
        return f"To carry on: {command}"
    can_go_on = state == "finished" and not saved.privacy.get("epsilon")
    return f"For more rounds: {command} --set rounds={2 * saved.rounds}" * can_go_on


def _why_no_curve(seen: Glance, status: Status) -> str:
    if status.command in _CHECKS:
        return "No curves: a check of the bench has no rounds."
    if not (status.round or (seen.summary and seen.summary.rounds)):
        return "No curves: no round has been finished." * bool(status.command)
    if status.job != KMEANS:
        how = "data.test_file" if status.job == LEARN else "air.log(name=value)"
        return f"No curves: no metric has been logged. They come from {how}."
    if seen.saved and seen.saved.privacy.get("epsilon"):
        return "No curve of the inertia: private nodes do not tell it."
    return f"No curve of the inertia: it needs telemetry, and {names.ROUNDS}."


def _why_no_air(status: Status) -> str:
    if status.command == "simulate":
        return "No spectrum or nodes: a simulation has no samples. `testbed` has."
    return f"No spectrum: {names.AIR} holds no capture." * bool(status.command)


def _logged_warnings(path: Path) -> dict[str, str]:
    """When each was last given, the latest first."""
    with path.open("rb") as file:
        file.seek(max(file.seek(0, 2) - _LOG_TAIL_BYTES, 0))
        found = _WARNING.findall(file.read().decode(errors="replace"))
    latest: dict[str, str] = {}
    for at, text in reversed(found):
        latest.setdefault(plain(text.rstrip()), at)
    return latest
