"""Score final centroids where all the points are at hand."""

from typing import Any

import numpy as np

from common.arrays import Floats, Ints
from common.data.dataset import Dataset
from common.errors import log
from common.kmeans.kernels import PointSet
from common.kmeans.result_files import write_labels
from edge_server.store.run_folder import LABELS, RunFolder


def score(
    dataset: Dataset, points: PointSet, centroids: Floats, scale: Floats, folder: RunFolder | None
) -> tuple[dict[str, Any], Ints]:
    """The summary's scores, and the labels. `points` and `centroids` are divided by `scale`."""
    sums, labels = points.sums(centroids), points.labels(centroids)
    _warn_of_few_points(dataset.points, len(centroids))
    if folder:
        write_labels(folder.path / LABELS, dataset, labels)
    totals = sums.totals(len(centroids))
    scores = {
        "inertia": sums.inertia(scale),
        "loss": totals.loss(scale),
        "skipped_rows": dataset.skipped_rows,
        "input": dataset.account,
        "cluster_sizes": [int(size) for size in totals.size],
    }
    return scores, labels


def _warn_of_few_points(points: Floats, clusters: int) -> None:
    for part in (points[: 2 * clusters], points):  # the first rows nearly always settle it
        if (distinct := len(np.unique(part + 0.0, axis=0))) >= clusters:
            return
    log.warning(
        "There are only %d distinct points for %d clusters, so some clusters stay empty. "
        "Ask for fewer with --clusters.",
        distinct,
        clusters,
    )
