"""`learn`: a classifier, trained over the link at any fidelity."""

import os
from typing import Any, Literal

from msgspec.structs import replace
from numpy.typing import ArrayLike

from airmeans.api.simulate import require_loadable, run_and_report, settings_and_folder
from airmeans.experiment import ExperimentSource, keys_for_arrays
from airmeans.experiment.arrays import dataset_from_arrays, points_from_arrays
from airmeans.experiment.defaults import resolved
from airmeans.results.run import Run
from common.errors import InputError
from common.learning.models import MODELS
from common.plugins.loading import PluginList, load_plugins
from common.settings.experiment import LEARN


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
    flags, keys = load_plugins(plugins), keys_for_arrays(keys, points, devices) | {"job": LEARN}
    if not (isinstance(model, str | None) and isinstance(keys.get("learn", {}), dict)):
        cure = 'Give it a name with register_model("mine", make), and pass model="mine".'
        raise InputError("model is a name, and learn a section of settings.", cure)
    if points is None and labels is not None:
        raise InputError("labels needs points.", "For a file, set data.label_column.")
    if test is not None and not (isinstance(test, tuple | list) and len(test) == 2):
        raise InputError("test is not a pair.", "Pass test=(points, labels).")
    keys |= {"learn": {**keys.get("learn", {}), "model": model}} if model else {}
    settings, folder = settings_and_folder(experiment, keys, out, resume, overwrite)
    settings = resolved(settings)
    require_loadable(MODELS[settings.learn.model], settings, fidelity, folder)
    dataset = None if points is None else dataset_from_arrays(settings, points, devices, labels)
    unowned = replace(settings.data, device_column=None, devices=1)
    held_out = test and points_from_arrays(unowned, test[0], None, test[1])
    parts = {"dataset": dataset, "test": held_out, "plugin_flags": flags}
    return run_and_report(settings, fidelity, folder, **parts)
