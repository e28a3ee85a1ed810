"""What every command that runs an experiment does round it."""

import argparse
import contextlib
import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

from airmeans.cli.commands.watch import watching
from airmeans.cli.options import destination_from, settings_from
from common.errors import AirmeansError, plain
from common.signals import stop_on_signals

if TYPE_CHECKING:
    from pathlib import Path

    from common.data.dataset import Dataset
    from common.settings.experiment import Settings
    from edge_server.run.loop import Control
    from edge_server.store.run_folder import Destination

    Runner = Callable[[Settings, Destination, Control], Dataset | None]


def run_experiment(args: argparse.Namespace, runner: "Runner") -> int:
    """Show progress, stop in good order on a signal, write the report and say what came out."""
    with stop_on_signals() as stop, contextlib.ExitStack() as stack:
        from airmeans.cli.progress import showing_progress
        from airmeans.experiment.defaults import resolved
        from edge_server.control.orders import Stopped
        from edge_server.run.loop import Control
        from edge_server.store.run_folder import SUMMARY

        settings, destination = resolved(settings_from(args)), destination_from(args)
        control, folder = Control(stop), destination.path
        if args.watch:
            stack.enter_context(watching(folder, stop))
        before = _written_at(folder / SUMMARY)
        try:
            with showing_progress(control, settings.rounds):
                dataset = runner(settings, destination, control)
        except Stopped:
            print("Stopped before any new round.")
            return stop.exit_status or 1
        except AirmeansError:
            if _written_at(folder / SUMMARY) not in (before, None):  # it kept what it had
                _conclude(args.command, folder, None)
            raise
        _conclude(args.command, folder, dataset)
        return stop.exit_status


def _written_at(path: "Path") -> int | None:
    return path.stat().st_mtime_ns if os.path.isfile(path) else None


def _conclude(command: str, folder: "Path", dataset: "Dataset | None") -> None:
    import shlex

    from airmeans.report import write_report
    from airmeans.results.run import load_run

    run = load_run(folder)
    print("Drawing the report.", file=sys.stderr, flush=True)
    summary, written = run.summary, write_report(run, dataset)
    about = "about " * ("privacy" in summary and command == "server")
    lines = [
        f"{summary['status'].capitalize()} after {summary['rounds']} rounds: "
        f"{summary['clusters']} clusters of {about}{summary['points']} points "
        f"on {summary['devices']} devices.",
        f"Features: {', '.join(run.features)}",
    ]
    if run.inertia is not None:
        ratio = written.ratio_to_pooled
        versus = "" if ratio is None else f" ({ratio:.3f} × pooled k-means)"
        if absent := summary.get("unscored_nodes"):
            versus = f", without the points of {', '.join(map(repr, absent))}: absent at the end"
        lines.append(f"Inertia: {run.inertia:.6g}{versus}")
    lines += [
        f"A round: {summary['air_resources_per_round']} tones on the air, "
        f"{summary['link_values_per_round']} numbers on the control link.",
        *filter(
            None,
            [summary.get("cost", {}).get("verdict"), summary.get("privacy", {}).get("statement")],
        ),
        f"Report: {written.path}",
    ]
    if summary["status"] == "stopped":
        lines.append(f"To carry on: airmeans {command} --resume --out {shlex.quote(str(folder))}")
    print("\n".join(map(plain, lines)))
