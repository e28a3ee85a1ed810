"""Settings whose defaults follow from others: from the job, and from the air's preset."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from msgspec.structs import replace

import common.jobs.loops
import common.kmeans.job
import common.learning.job  # noqa: F401  They register their jobs.
from common.errors import InputError
from common.jobs.job import JOBS
from common.settings.experiment import Air, Numerals, Settings
from common.settings.experiment_file import load_settings
from hardware.air.presets import with_air_defaults

_FOLLOWERS = [
    ("update", "learning_rate"),
    *(("numerals", key) for key in Numerals.__struct_fields__),
    *(("air", key) for key in Air.__struct_fields__ if key != "preset"),
]


def with_air_resolved(settings: Settings) -> Settings:
    # A node that stands for several devices fades each one's tones itself.
    model = settings.channel.model if settings.data.devices_per_node == 1 else "awgn"
    return replace(settings, air=with_air_defaults(settings.air, model, settings.radio.carrier_hz))


def resolved(settings: Settings) -> Settings:
    return JOBS[settings.job].value.with_defaults(with_air_resolved(settings))


def load_experiment(
    source: str | Path | Mapping[str, Any] | None, overrides: Mapping[str, object]
) -> Settings:
    """Like `load_settings`, but a run's own resolved settings can be given a new scheme or preset.

    Otherwise the old defaults, which such a file spells out, would silently win over the change.
    """
    with contextlib.suppress(InputError):  # the overrides may be what mends the source
        if overrides and (stored := load_settings(source)) == resolved(stored):
            defaults = {f"{s}.{key}": None for s, key in _FOLLOWERS if _is_default(stored, s, key)}
            return resolved(load_settings(source, defaults | dict(overrides)))
    return load_settings(source, overrides)


def _is_default(settings: Settings, section: str, key: str) -> bool:
    unset = replace(getattr(settings, section), **{key: None})
    return resolved(replace(settings, **{section: unset})) == settings
