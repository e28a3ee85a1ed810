"""Jobs that are a loop of sums, as a user writes one for `open_air`. `sums` is built in."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Annotated, Any, get_origin

import numpy as np
from msgspec import Meta

from common.errors import AirmeansError, InputError
from common.jobs.job import JOBS
from common.jobs.own_loop import OwnLoop
from common.jobs.tasks import LINKTEST, known_values
from common.limits import MAX_TONES
from common.plugins.deadline import failure_of
from common.plugins.options import options_of, with_options
from common.settings.experiment import Settings
from common.signals import Stopped

_Count = Annotated[int, Meta(ge=1, le=MAX_TONES)]


class LoopJob(OwnLoop):
    loop: Callable[..., object]
    Options: type

    @classmethod
    def of(cls, name: str, loop: Callable[..., object], task: str) -> type["LoopJob"]:
        try:
            _, _, *parameters = inspect.signature(loop).parameters.values()
        except (TypeError, ValueError):
            raise InputError(
                f"The loop of the job {name!r} is not a function of (air, experiment).",
                "Any further arguments of it are the job's own settings.",
            ) from None
        options = dataclasses.make_dataclass("Options", map(_field, parameters), kw_only=True)
        own = {"name": str(name).lower(), "task": task, "Options": options}
        return type("LoopJob", (cls,), own | {"loop": staticmethod(loop)})

    @classmethod
    def with_defaults(cls, settings: Settings) -> Settings:
        for name in settings.jobs:
            JOBS[name]  # a misspelt name would leave its keys unused
        return with_options(settings, "job", cls.Options)

    def lead(self, air: object, experiment: object) -> None:
        options = vars(options_of(self.settings, "job", self.Options))
        try:
            self.loop(air, experiment, **options)
        except (AirmeansError, Stopped, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            raise failure_of(f"The job {self.name!r}", error) from None


def _field(parameter: inspect.Parameter) -> tuple[str, Any, Any]:
    """Of the type that it is annotated with, or else of its default's."""
    kinds = {key: kind for kind in (bool, int, float, str) for key in (kind, kind.__name__)}
    default = parameter.default
    guess = int | float if type(default) is int else kinds.get(type(default), Any)
    has_bounds = get_origin(parameter.annotation) is Annotated
    kind = parameter.annotation if has_bounds else kinds.get(parameter.annotation, guess)
    if default is parameter.empty:
        return parameter.name, kind, dataclasses.field()
    return parameter.name, kind, dataclasses.field(default_factory=lambda: default)


def register_job(
    name: str, loop: Callable[..., object], *, task: str, version: str | None = None
) -> None:
    """Make `loop(air, experiment)` available as `job: name`, to every command that runs one.

    `air` is an open `AirLink` for `task`. Further arguments are set as `jobs.NAME.ARGUMENT`.
    """
    JOBS.add(name, LoopJob.of(name, loop, task), version)


def _known_sums(
    air: Any, experiment: Any, values: _Count = 50, encoding: str = "numerals", repeats: _Count = 1
) -> None:
    """Each node sends known values in ±1. The metrics are over all the rounds so far."""
    totals = air.state.setdefault("totals", np.zeros(3))
    seed, rounds, sent = experiment["seed"], experiment["rounds"], {"count": float(values)}
    while air.round < rounds:
        found = air.sum(values, 1.0, send=sent, encoding=encoding, repeats=repeats)
        at_once = max(2**22 // values, 1)
        blocks = (found.nodes[first:][:at_once] for first in range(0, found.devices, at_once))
        truth = np.add.reduce([known_values(seed, found.round, x, values).sum(0) for x in blocks])
        totals += np.square(found.total - truth).mean(), found.total @ truth, truth @ truth
        air.log(rms_error=math.sqrt(totals[0] / found.round), gain=totals[1] / totals[2])


class _KnownSums(LoopJob):
    data = "unused"


JOBS.add_built_in("sums", _KnownSums.of("sums", _known_sums, LINKTEST))
