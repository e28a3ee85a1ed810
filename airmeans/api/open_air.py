"""`open_air`: a user's own task, summed over the link at any fidelity."""

import contextlib
import os
from pathlib import Path
from typing import Any, Literal

from numpy.typing import ArrayLike

from airmeans.api.simulate import require_loadable, settings_and_folder
from airmeans.experiment import ExperimentSource, keys_for_arrays
from airmeans.experiment.arrays import dataset_from_arrays
from airmeans.experiment.defaults import with_air_resolved
from airmeans.experiment.jobs import dataset_for
from airmeans.lab.runs import enter_engine
from airmeans.results.run import load_run
from common.jobs.file_names import REPORT, SUMMARY
from common.jobs.own_loop import OwnLoop
from common.jobs.tasks import TASKS
from common.plugins.loading import PluginList, load_plugins
from common.signals import exiting_on_signals
from edge_server.run.air_link import AirLink
from edge_server.run.engine import Control


def open_air(
    experiment: ExperimentSource = None,
    *,
    task: str,
    points: ArrayLike | None = None,
    devices: ArrayLike | None = None,
    plugins: PluginList = (),
    fidelity: Literal["simulate", "testbed", "server"] = "simulate",
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    **keys: Any,
) -> AirLink:
    """Bring up the link, for sums of what the registered `task` returns at each node.

    `experiment`, `points`, `devices` and the other keywords are as for `simulate`. `fidelity` is
    "simulate", "testbed" (a process for each node, started here) or "server" (nodes that you
    start). Use the result in a `with` block, or call its `close`.
    """
    plugin_flags, keys = load_plugins(plugins), keys_for_arrays(keys, points, devices)
    settings, folder = settings_and_folder(experiment, keys, out, resume, overwrite)
    settings = with_air_resolved(settings)
    require_loadable(TASKS[task], settings, fidelity, folder)
    dataset = None if points is None else dataset_from_arrays(settings, points, devices)
    if dataset is None and fidelity != "server":
        dataset = dataset_for(settings, OwnLoop)
    job = OwnLoop(settings, dataset, lambda features: None)
    job.task = task
    with contextlib.ExitStack() as stack:
        stack.enter_context(exiting_on_signals())
        at_the_end = stack.enter_context(contextlib.ExitStack())
        engine = enter_engine(stack, job, fidelity, folder, Control(), plugin_flags)
        assert engine is not None
        if folder:
            at_the_end.callback(_write_page, folder.path)
        return AirLink(engine, stack.pop_all())


def _write_page(folder: Path) -> None:
    from airmeans.report import write_report

    if (folder / SUMMARY).exists() and not (folder / REPORT).exists():
        write_report(load_run(folder))
