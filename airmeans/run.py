"""Where a pickled `AirKMeans` of release 0.2 looks for its `Run`."""

from airmeans.results.run import Run

__all__ = ["Run"]
