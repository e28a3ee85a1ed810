"""`open_air`: a user's own task, summed over the link at any fidelity."""

import atexit
import contextlib
import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from types import TracebackType
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from airmeans.experiment import Experiment, ExperimentSource, keys_for_arrays
from airmeans.experiment.arrays import dataset_from_arrays
from airmeans.experiment.datasets import load_dataset, no_points
from airmeans.experiment.defaults import with_air_resolved
from airmeans.lab.runs import remote_site
from airmeans.lab.testbed import local_site
from airmeans.results.run import load_run
from airmeans.simulator.link import SimulatedNodes
from common.arrays import Floats
from common.data.dataset import Dataset
from common.errors import InputError, PluginError
from common.phy.sum_code import SumCode, coding_for
from common.phy.tones import Reception
from common.plugins.loading import PluginList, load_plugins
from common.plugins.registry import Need
from common.protocol import messages as m
from common.protocol.tasks import TASKS
from common.protocol.wire import checked_arrays, pack_arrays
from common.settings.experiment import Settings
from edge_server.control.orders import Stopped
from edge_server.link.preconditions import check_for_radios, require_frequency_lock
from edge_server.link.radio_link import RadioLink
from edge_server.link.sums import RadioSum, sum_over_air
from edge_server.main import Site, assembled, calibrated
from edge_server.run.loop import Control
from edge_server.run.task_record import TaskRecord
from edge_server.store.air_log import logging_air
from edge_server.store.run_folder import REPORT, SUMMARY, Destination, claim

Fidelity = Literal["simulate", "testbed", "server"]


@dataclass(frozen=True, eq=False)
class Sum:
    """What the server made of one round."""

    total: Floats  # (size,) over the nodes that took part
    nodes: tuple[str, ...]  # their names
    round: int  # from 1
    tones: int  # of payload, repeats included

    @property
    def devices(self) -> int:
        """How many took part."""
        return len(self.nodes)


def open_air(
    experiment: ExperimentSource = None,
    *,
    task: str,
    points: ArrayLike | None = None,
    devices: ArrayLike | None = None,
    plugins: PluginList = (),
    fidelity: Fidelity = "simulate",
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **keys: Any,
) -> "AirLink":
    """Bring up the link, for sums of what the registered `task` returns at each node.

    `experiment`, `points`, `devices` and the other keywords are as for `simulate`. `fidelity` is
    "simulate", "testbed" (a process for each node, started here) or "server" (nodes that you
    start). Use the result in a `with` block, or call its `close`.
    """
    if fidelity not in ("simulate", "testbed", "server"):
        raise InputError(f"fidelity cannot be {fidelity!r}.", "Use simulate, testbed or server.")
    plugin_flags = load_plugins(plugins)
    settings = Experiment(experiment, **keys_for_arrays(keys, points, devices))._settings
    settings = with_air_resolved(settings)
    if settings.privacy.epsilon:
        raise InputError(
            "privacy.epsilon is set, but nothing is known of what your own task discloses.",
            "Leave it out, and add noise in the task itself.",
        )
    if settings.radio.record and fidelity != "simulate" and out is None:
        raise InputError("radio.record needs a folder.", "Name one with out.")
    plugin = TASKS[task]
    if fidelity == "testbed" and plugin.file is None:
        raise InputError(
            f"The {plugin} is in no file, so the nodes' processes cannot load it.",
            "Save it (in a notebook, with %%writefile mine.py), and pass plugins=['mine.py'].",
        )
    dataset = None
    if points is not None:
        dataset = dataset_from_arrays(settings, points, devices)
    elif fidelity != "server":
        has_data = settings.data.file or settings.data.builtin
        dataset = load_dataset(settings) if has_data else no_points(settings)
    destination = None if out is None else Destination(Path(out), overwrite=overwrite)
    return AirLink(settings, plugin.need, dataset, fidelity, destination, plugin_flags)


def _write_page(folder: Path) -> None:
    from airmeans.report import write_report

    if (folder / SUMMARY).exists() and not (folder / REPORT).exists():
        write_report(load_run(folder), None)


class AirLink:
    """The open link. Radios are muted between sums, and on every way out."""

    def __init__(
        self,
        settings: Settings,
        task: Need,
        dataset: Dataset | None,
        fidelity: Fidelity,
        destination: Destination | None,
        plugin_flags: list[str],
    ) -> None:
        self._settings, self._task, self._dataset = settings, task, dataset
        self._round = 0
        self._record: TaskRecord | None = None
        self._link: RadioLink | SimulatedNodes
        with contextlib.ExitStack() as stack:
            folder = (
                stack.enter_context(claim(destination, settings, fidelity)) if destination else None
            )
            if folder:
                stack.callback(_write_page, folder.path)
            if fidelity == "simulate":
                assert dataset is not None
                self._link = SimulatedNodes(settings, dataset)
            else:
                control = Control()
                site = stack.enter_context(self._site(fidelity, control, plugin_flags))
                self._link = calibrated(*stack.enter_context(assembled(site, control)), control)
                require_frequency_lock(self._link)
                stack.push(self._dismiss_nodes)
            if folder:
                radios = self._link if isinstance(self._link, RadioLink) else None
                record = TaskRecord(folder, settings, fidelity, task, radios)
                self._record = stack.enter_context(record)
                if radios:
                    stack.enter_context(logging_air(folder.path, radios, control.nodes))
            self._stack: contextlib.ExitStack | None = stack.pop_all()
        atexit.register(self.close)

    def sum(
        self,
        size: int,
        v_max: float,
        *,
        send: Mapping[str, ArrayLike] | None = None,
        encoding: str = "two-tone",
        repeats: int = 1,
    ) -> Sum:
        """One round: broadcast `send`, and sum the `size` values that each node's task returns.

        Each value is clipped to ±`v_max`, and travels `repeats` times, on tones of its own.
        """
        if self._stack is None:
            raise InputError("This link is closed.", "Open another with open_air.")
        settings, coding = self._settings, coding_for(size, v_max, encoding, repeats)
        if settings.channel.model == "exact":  # without noise, this one loses nothing
            coding = coding_for(size, v_max, "two-tone")
        code = SumCode(coding, settings, settings.network.patience_s)
        arrays = pack_arrays(
            checked_arrays({} if send is None else send, "Cannot send a broadcast")
        )
        request = m.Request(self._task, self._round + 1, arrays, coding)
        try:
            heard, nodes, on_radios = self._sum(request, code.tones)
            total = code.decode(heard, len(nodes))
        except PluginError as error:
            error.log()
            raise
        except Stopped:  # a process of the testbed has died, and closing says which
            self.__exit__(*sys.exc_info())
            raise
        self._round += 1
        if self._record:
            self._record.note(request, code.tones, total, len(nodes), on_radios)
        return Sum(total, nodes, self._round, code.tones)

    def close(self) -> None:
        """Mute the radios, end the nodes and finish the folder. Safe to call twice."""
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        stack, self._stack = self._stack, None
        atexit.unregister(self.close)
        if stack is not None:
            # A user's own OSError is not the folder's, and must pass unchanged.
            ended = Stopped() if error else None
            with contextlib.suppress(Stopped):
                stack.__exit__(Stopped if ended else None, ended, None)

    def _sum(
        self, request: m.Request, tones: int
    ) -> tuple[Reception, tuple[str, ...], RadioSum | None]:
        if isinstance(self._link, RadioLink):
            summed = sum_over_air(self._link, request, tones)
            return summed.reception, tuple(summed.answers), summed
        assert self._dataset is not None
        heard, took_part, _ = self._link.sum(request, tones)
        names = self._dataset.device_names
        return heard, tuple(names[device] for device in np.flatnonzero(took_part)), None

    def _site(
        self, fidelity: Fidelity, control: Control, plugin_flags: list[str]
    ) -> contextlib.AbstractContextManager[Site]:
        settings, dataset, needs = self._settings, self._dataset, (self._task,)
        if fidelity == "server":
            return remote_site(settings, needs, count=len(dataset.device_names) if dataset else 0)
        assert dataset is not None
        check_for_radios(settings, len(dataset.device_names))
        return local_site(settings, dataset, control, needs, plugin_flags)

    def _dismiss_nodes(self, kind: type[BaseException] | None, *_: object) -> None:
        """After a failure they wait, muted, for the script's next try."""
        if kind is None and isinstance(self._link, RadioLink):
            self._link.dispatcher.dismiss()
