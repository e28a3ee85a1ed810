"""The public form of an experiment."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import msgspec

from airmeans.experiment.defaults import load_experiment
from common.errors import InputError
from common.jobs.job import JOBS
from common.kmeans.schemes import SCHEMES
from common.plugins.loading import PluginList, load_plugins
from common.settings.experiment import Settings
from common.settings.experiment_file import dump_settings
from common.storage import write_text

ExperimentSource: TypeAlias = "Experiment | str | os.PathLike[str] | Mapping[str, Any] | None"


class Experiment:
    """Checked settings for a run. An experiment never changes; derive others from it.

    `source` is a YAML file, a built-in name (`mall`, `bench`), a nested mapping or another
    experiment. `overrides` maps dotted keys to values, and keywords set top-level keys.

    >>> noisy = Experiment("mall", {"channel.snr_db": 10}, rounds=200)
    >>> noisy["channel.snr_db"], noisy["rounds"]
    (10.0, 200)
    """

    def __init__(
        self,
        source: ExperimentSource = None,
        overrides: Mapping[str, Any] | None = None,
        *,
        plugins: PluginList = (),
        **keys: Any,
    ) -> None:
        load_plugins(plugins)
        if isinstance(source, Experiment):
            source = source.to_dict()
        if not (source is None or isinstance(source, str | os.PathLike | Mapping)):
            raise InputError(
                f"An experiment is a file, a name or a mapping, not a {type(source).__name__}.",
                "To cluster an array, use simulate(points=...).",
            )
        changes = dict(overrides or {})
        for key, value in keys.items():
            # A section given as a keyword changes only the keys that it names.
            is_section = isinstance(value, Mapping) and key != "nodes"
            changes |= {f"{key}.{k}": v for k, v in value.items()} if is_section else {key: value}
        path_or_other = Path(source) if isinstance(source, os.PathLike) else source
        self._settings = load_experiment(path_or_other, changes)
        SCHEMES[self._settings.scheme], JOBS[self._settings.job]

    @classmethod
    def _of(cls, settings: Settings) -> "Experiment":
        """Of a stored run, which opens without its plug-ins."""
        experiment = cls.__new__(cls)
        experiment._settings = settings
        return experiment

    def __getitem__(self, key: str) -> Any:
        value: Any = self.to_dict()
        for part in key.split("."):
            if not isinstance(value, dict) or part not in value:
                raise KeyError(key)
            value = value[part]
        return value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Experiment) and self._settings == other._settings

    def __repr__(self) -> str:
        return f"Experiment({self.to_dict()!r})"

    def to_dict(self) -> dict[str, Any]:
        """Every setting, nested as in the YAML file."""
        return dict(msgspec.to_builtins(self._settings))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a YAML file that the commands take."""
        write_text(Path(path), dump_settings(self._settings))
