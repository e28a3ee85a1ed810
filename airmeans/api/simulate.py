"""`simulate` and `air_sum`."""

import contextlib
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from airmeans.analysis.baselines import add_caution
from airmeans.experiment import Experiment, ExperimentSource, keys_for_arrays
from airmeans.experiment.arrays import as_matrix, centroids_from_array, dataset_from_arrays
from airmeans.experiment.jobs import dataset_for
from airmeans.lab.runs import run_job
from airmeans.results.run import Run
from common.arrays import Floats
from common.data.dataset import numbered_names
from common.errors import InputError
from common.phy.encodings import VOTES
from common.phy.sum_code import SumCode, coding_for, for_channel
from common.phy.tone_channel import receive
from common.plugins.loading import PluginList, load_plugins
from common.plugins.registry import Plugin
from common.randomness import device_ids
from common.settings.experiment import Settings
from common.signals import signals_held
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
    keys = keys_for_arrays(keys, points, devices)
    if isinstance(init, str | os.PathLike):
        keys["init"], init = os.fspath(init), None
    load_plugins(plugins)
    settings, folder = settings_and_folder(experiment, keys, out, resume, overwrite)
    dataset = None if points is None else dataset_from_arrays(settings, points, devices)
    first = None
    if init is not None:
        dataset = dataset or dataset_for(settings)
        first = centroids_from_array(init, dataset.features)
    return run_and_report(settings, "simulate", folder, dataset=dataset, init=first)


def run_and_report(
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


def require_loadable(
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


def settings_and_folder(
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
    air = code.tones, device_ids(numbered_names(len(matrix))), settings.channel, settings.seed, 1
    return code.decode(receive(code.encode(matrix), *air, coherent=code.is_coherent), len(matrix))
