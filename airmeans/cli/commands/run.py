"""`simulate`, `testbed` and `server`: show progress, write the report and say what came out."""

import argparse
import contextlib
import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

from airmeans.cli.options import destination_from, settings_from
from airmeans.cli.progress import showing_progress
from airmeans.experiment.defaults import resolved
from airmeans.lab.processes import Child, stop_all
from airmeans.lab.runs import run_job
from airmeans.results.account import Account
from airmeans.results.glance import Glance
from airmeans.results.run import Run, load_run
from common.errors import AirmeansError, plain
from common.jobs.file_names import SUMMARY
from common.signals import Stopped
from common.wording import counted
from edge_server.run.engine import Control

_MOST_NAMES = 12


def run(args: argparse.Namespace) -> int:
    settings, destination = resolved(settings_from(args)), destination_from(args)
    control, folder, flags = Control(args.stop), destination.path, args.plugin_flags
    control.status.plugins = [plain(plugin) for plugin in args.plugin]
    with _watching(folder, control.stop) if args.watch else contextlib.nullcontext():
        before = _written_at(folder / SUMMARY)
        try:
            with showing_progress(control, settings.rounds):
                ended = run_job(
                    settings, args.command, folder=destination, control=control, plugin_flags=flags
                )
        except Stopped:
            print("Stopped before any new round.")
            return control.stop.exit_status or 1
        except AirmeansError:
            if _written_at(folder / SUMMARY) not in (before, None):  # it kept what it had
                conclude(load_run(folder))
            raise
        conclude(ended)
        return control.stop.exit_status


def _written_at(path: Path) -> int | None:
    return path.stat().st_mtime_ns if os.path.isfile(path) else None


def conclude(run: Run) -> None:
    from airmeans.report import write_report  # matplotlib would hold up the start

    print("Drawing the report.", file=sys.stderr, flush=True)
    summary, page = run.summary, write_report(run)
    account = Account(Glance(page.parent))
    lead = f"{account.state.capitalize()} after {counted(summary['rounds'], 'round')}"
    results = [f"{x.name}: {x.value:.6g}{x.note and f' ({x.note})'}" for x in account.results]
    if run.features:
        lines = _clustering_lines(lead, run, results)
    else:
        lines = [f"{lead} of the job {summary['job']!r} on {summary['devices']} devices.", *results]
    lines[1:1] = filter(None, [account.sharing])
    if account.state != "failed":  # or the error follows
        lines += account.troubles
    lines.append(f"Report: {page}")
    if summary["status"] == "stopped":
        lines.append(account.resume)
    print("\n".join(map(plain, lines)))


def _clustering_lines(lead: str, run: Run, results: list[str]) -> list[str]:
    summary = run.summary
    more = f" and {len(run.features) - _MOST_NAMES} more" * (len(run.features) > _MOST_NAMES)
    about = "about " * ("privacy" in summary and summary["fidelity"] == "server")
    lines = [
        f"{lead}: {summary['clusters']} clusters of {about}{summary['points']} points "
        f"on {summary['devices']} devices.",
        f"Features: {', '.join(run.features[:_MOST_NAMES])}{more}",
    ]
    lines += [text[0].upper() + text[1:] for text in results]
    lines.append(
        f"A round: {summary['air_resources_per_round']} tones on the air, "
        f"{summary['link_values_per_round']} numbers on the control link."
    )
    said = summary.get("cost", {}).get("verdict"), summary.get("privacy", {}).get("statement")
    return [*lines, *filter(None, said)]


@contextlib.contextmanager
def _watching(folder: Path, stop: threading.Event) -> Iterator[None]:
    """On a terminal, the page stays up after the run until Ctrl-C."""
    with tempfile.TemporaryDirectory(prefix="airmeans-") as scratch:
        arguments = ["watch", str(folder.absolute())]
        child = Child("The live page", arguments, Path(scratch) / "log", talks=True)
        try:
            print(line := child.first_line(), flush=True)
            yield
            if sys.stdin.isatty() and sys.stdout.isatty() and not stop.is_set():
                print(f"{line} stays up until Ctrl-C.", flush=True)
                stop.wait()
        finally:
            child.process.terminate()  # or it would take this for a kill, and stay
            stop_all([child])
