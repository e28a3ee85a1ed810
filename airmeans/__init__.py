"""Federated k-means, learning and any other sum, with non-coherent over-the-air computation.

The public names load on first use, so that a node or `--help` pays for none of them.
"""

import importlib
from typing import TYPE_CHECKING

from airmeans.name_clash import refuse_name_clashes

refuse_name_clashes()

__version__ = "0.3.0"

if TYPE_CHECKING:
    from airmeans.api import air_sum, learn, open_air, simulate
    from airmeans.estimator import AirKMeans
    from airmeans.experiment import Experiment
    from airmeans.results.run import Run, load_run
    from common.errors import AirmeansError
    from common.jobs.census import Census
    from common.jobs.loops import register_job
    from common.jobs.tasks import Node, register_task
    from common.kmeans.scheme import Heard, Scheme
    from common.kmeans.schemes import register_scheme
    from common.learning.models import register_model
    from common.phy.encodings import Encoding, register_encoding
    from edge_server.run.air_link import AirLink, Sum
    from hardware.backends import register_radio
    from hardware.radio import Capture, Radio, RadioChoice, RadioInfo
else:
    _HOMES = {
        "airmeans.api": ("air_sum", "learn", "open_air", "simulate"),
        "airmeans.estimator": ("AirKMeans",),
        "airmeans.experiment": ("Experiment",),
        "airmeans.results.run": ("Run", "load_run"),
        "common.errors": ("AirmeansError",),
        "common.jobs.loops": ("register_job",),
        "common.jobs.census": ("Census",),
        "common.kmeans.scheme": ("Heard", "Scheme"),
        "common.kmeans.schemes": ("register_scheme",),
        "common.learning.models": ("register_model",),
        "common.phy.encodings": ("Encoding", "register_encoding"),
        "common.jobs.tasks": ("Node", "register_task"),
        "edge_server.run.air_link": ("AirLink", "Sum"),
        "hardware.backends": ("register_radio",),
        "hardware.radio": ("Capture", "Radio", "RadioChoice", "RadioInfo"),
    }

    # Hidden from type checkers, which would take any misspelt name for a real one.
    def __getattr__(name):
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(home), name)
        raise AttributeError(f"module 'airmeans' has no attribute {name!r}")


__all__ = [
    "AirKMeans", "AirLink", "AirmeansError", "Capture", "Census", "Encoding", "Experiment", "Heard",
    "Node", "Radio", "RadioChoice", "RadioInfo", "Run", "Scheme", "Sum", "air_sum", "learn",
    "load_run", "open_air", "register_encoding", "register_job", "register_model", "register_radio",
    "register_scheme", "register_task", "simulate",
]  # fmt: skip


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
