"""Federated k-means with non-coherent over-the-air computation.

The public names load on first use, so that a node or `--help` pays for none of them.
"""

import importlib
from typing import TYPE_CHECKING, Any

from airmeans.name_clash import refuse_name_clashes

refuse_name_clashes()

if TYPE_CHECKING:
    from airmeans.api import air_sum, simulate
    from airmeans.estimator import AirKMeans
    from airmeans.experiment import Experiment
    from airmeans.run import Run, load_run
    from common.errors import AirmeansError

__all__ = ["AirKMeans", "AirmeansError", "Experiment", "Run", "air_sum", "load_run", "simulate"]

_HOMES = {
    "AirKMeans": "airmeans.estimator",
    "AirmeansError": "common.errors",
    "Experiment": "airmeans.experiment",
    "Run": "airmeans.run",
    "air_sum": "airmeans.api",
    "load_run": "airmeans.run",
    "simulate": "airmeans.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'airmeans' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
