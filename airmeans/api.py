"""The public functions: `simulate`, `learn`, `open_air` and `air_sum`."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from airmeans.analysis.baselines import add_caution
from airmeans.experiment import Experiment, ExperimentSource
from airmeans.experiment.arrays import (
    as_matrix,
    centroids_from_array,
    dataset_from_arrays,
    points_from_arrays,
)
from airmeans.experiment.defaults import resolved, with_air_resolved
from airmeans.experiment.jobs import dataset_for
from airmeans.lab.runs import enter_engine, run_job
from airmeans.results.run import Run, load_run
from common.arrays import Floats
from common.data.dataset import numbered_names
from common.errors import InputError
from common.jobs.file_names import REPORT, SUMMARY
from common.jobs.own_loop import OwnLoop
from common.jobs.tasks import TASKS
from common.learning.models import MODELS
from common.phy.encodings import VOTES
from common.phy.sum_code import SumCode, coding_for, for_channel
from common.phy.tone_channel import receive
from common.plugins.loading import PluginList, load_plugins
from common.plugins.registry import Plugin
from common.randomness import device_ids
from common.settings.experiment import LEARN, Settings
from common.signals import exiting_on_signals, signals_held
from edge_server.run.air_link import AirLink
from edge_server.run.engine import Control
from edge_server.store.run_folder import Destination


def simulate(
    experiment: ExperimentSource = None,
    *,
    points: ArrayLike | None = None,
    devices: ArrayLike | None = None,
    init: ArrayLike | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    plugins: PluginList = (),
    **keys: Any,
) -> Run:
    """Run an experiment on the per-tone model of the air.

    `points` (rows, features) takes the place of the experiment's data, `devices` names each row's
    device, and `init` (clusters, features) gives the first centroids. Other keywords are settings,
    as for `Experiment`. Nothing is written unless `out` names a run folder.

    >>> run = simulate("bench", rounds=50, channel={"model": "selective"})
    >>> run.centroids.shape
    (6, 2)
    """
    keys = _keys_for_arrays(keys, points, devices)
    if isinstance(init, str | os.PathLike):
        keys["init"], init = os.fspath(init), None
    load_plugins(plugins)
    settings, folder = _settings_and_folder(experiment, keys, out, resume, overwrite)
    dataset = None if points is None else dataset_from_arrays(settings, points, devices)
    first = None
    if init is not None:
        dataset = dataset or dataset_for(settings)
        first = centroids_from_array(init, dataset.features)
    return _run_and_report(settings, "simulate", folder, dataset=dataset, init=first)


def learn(
    experiment: ExperimentSource = None,
    *,
    points: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    devices: ArrayLike | None = None,
    test: tuple[ArrayLike, ArrayLike] | None = None,
    model: str | None = None,
    plugins: PluginList = (),
    fidelity: Literal["simulate", "testbed", "server"] = "simulate",
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    **keys: Any,
) -> Run:
    """Train the registered `model` on `points` and their `labels`, and score it on `test`.

    `test` is (points, labels). The rest is as for `simulate` and `open_air`.

    >>> learn("digits", rounds=20).weights["weight"].shape
    (10, 64)
    """
    flags, keys = load_plugins(plugins), _keys_for_arrays(keys, points, devices) | {"job": LEARN}
    if not (isinstance(model, str | None) and isinstance(keys.get("learn", {}), dict)):
        cure = 'Give it a name with register_model("mine", make), and pass model="mine".'
        raise InputError("model is a name, and learn a section of settings.", cure)
    if points is None and labels is not None:
        raise InputError("labels needs points.", "For a file, set data.label_column.")
    if test is not None and not (isinstance(test, tuple | list) and len(test) == 2):
        raise InputError("test is not a pair.", "Pass test=(points, labels).")
    keys |= {"learn": {**keys.get("learn", {}), "model": model}} if model else {}
    settings, folder = _settings_and_folder(experiment, keys, out, resume, overwrite)
    settings = resolved(settings)
    _require_loadable(MODELS[settings.learn.model], settings, fidelity, folder)
    dataset = None if points is None else dataset_from_arrays(settings, points, devices, labels)
    unowned = replace(settings.data, device_column=None, devices=1)
    held_out = test and points_from_arrays(unowned, test[0], None, test[1])
    parts = {"dataset": dataset, "test": held_out, "plugin_flags": flags}
    return _run_and_report(settings, fidelity, folder, **parts)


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
    plugin_flags, keys = load_plugins(plugins), _keys_for_arrays(keys, points, devices)
    settings, folder = _settings_and_folder(experiment, keys, out, resume, overwrite)
    settings = with_air_resolved(settings)
    _require_loadable(TASKS[task], settings, fidelity, folder)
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


def air_sum(
    values: ArrayLike,
    *,
    v_max: float | None = None,
    base: int = 5,
    digits: int = 2,
    channel: str = "awgn",
    snr_db: float = 20.0,
    symbol_energy: float | None = None,
    seed: int = 0,
    encoding: str = "numerals",
    antennas: int = 1,
    phase_error_deg: float = 0.0,
    plugins: PluginList = (),
) -> Floats:
    """Estimate the column sums of `values` (K devices, Q values) from one use of the air.

    Each value is clamped to ±`v_max` (default: the largest magnitude) and sent in `encoding`.
    `base`, `digits` and `symbol_energy` are those of `numerals`, whose estimate is unbiased for
    the sum of the rounded values. The energies of the receive `antennas` are averaged.

    >>> air_sum([[1.0, -2.0], [3.0, 0.5]], channel="exact").tolist()
    [4.0, -1.5]
    """
    matrix = as_matrix(values, "values")
    settings = Experiment(
        plugins=plugins,
        seed=seed,
        numerals={"base": base, "digits": digits, "symbol_energy": symbol_energy},
        channel={
            "model": channel,
            "snr_db": snr_db,
            "antennas": antennas,
            "phase_error_deg": phase_error_deg,
        },
    )._settings
    if v_max is None:
        v_max = float(np.abs(matrix).max()) or float(np.finfo(float).tiny)
    coding = coding_for(matrix.shape[1], v_max, encoding)
    if settings.channel.is_exact and coding.encoding.name not in VOTES:
        return np.asarray(matrix.sum(axis=0))
    code = SumCode(for_channel(coding, settings.channel), settings)
    lit, ids = code.encode(matrix), device_ids(numbered_names(len(matrix)))
    heard = receive(
        lit, code.tones, ids, settings.channel, settings.seed, 1, coherent=code.is_coherent
    )
    return code.decode(heard, len(matrix))


def _run_and_report(
    settings: Settings, fidelity: str, folder: Destination | None, **parts: Any
) -> Run:
    control, has_to_tidy = Control(), folder or fidelity != "simulate"
    with signals_held(control.stop) if has_to_tidy else contextlib.nullcontext():
        run = run_job(settings, fidelity, folder=folder, control=control, **parts)
    if folder:
        from airmeans.report import write_report

        write_report(run)
    elif run._dataset:
        add_caution(run, run._dataset)
    return run


def _require_loadable(
    plugin: Plugin[Any], settings: Settings, fidelity: str, folder: Destination | None
) -> None:
    """Refuse what the nodes of this fidelity could not do."""
    if fidelity not in ("simulate", "testbed", "server"):
        raise InputError(f"fidelity cannot be {fidelity!r}.", "Use simulate, testbed or server.")
    if settings.radio.record and fidelity != "simulate" and folder is None:
        raise InputError("radio.record needs a folder.", "Name one with out.")
    if fidelity == "testbed" and not (plugin.file or plugin.built_in):
        raise InputError(
            f"The {plugin} is in no file, so the nodes' processes cannot load it.",
            "Save it (in a notebook, with %%writefile mine.py), and pass plugins=['mine.py'].",
        )


def _settings_and_folder(
    experiment: ExperimentSource,
    keys: dict[str, Any],
    out: str | os.PathLike[str] | None,
    resume: bool,
    overwrite: bool,
) -> tuple[Settings, Destination | None]:
    if resume and out is None:
        raise InputError("resume needs to know which run.", "Name its folder with out.")
    folder = None if out is None else Destination(Path(out), resume, overwrite)
    if experiment is None and folder:
        experiment = folder.stored_experiment()
    return Experiment(experiment, **keys)._settings, folder


def _write_page(folder: Path) -> None:
    from airmeans.report import write_report

    if (folder / SUMMARY).exists() and not (folder / REPORT).exists():
        write_report(load_run(folder))


def _keys_for_arrays(keys: dict[str, Any], points: object, devices: object) -> dict[str, Any]:
    """An array of points takes the place of the experiment's data."""
    if not isinstance(keys.get("data", {}), Mapping):
        raise InputError(
            "data is a section of settings.",
            'Pass an array as points=..., or a file as data={"file": ...}.',
        )
    if points is not None:
        return keys | {"data": {"file": None, "builtin": None, **keys.get("data", {})}}
    if devices is not None:
        raise InputError("devices needs points.", 'To deal rows out, pass data={"devices": K}.')
    return keys
