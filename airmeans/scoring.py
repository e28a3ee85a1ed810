"""Score final centroids where all the points are at hand."""

from typing import Any

from common.arrays import Floats, Ints
from common.dataset import Dataset
from common.kmeans.kernels import PointSet
from common.kmeans.result_files import write_labels
from edge_server.run.run_folder import LABELS, RunFolder


def score(
    dataset: Dataset, points: PointSet, centroids: Floats, scale: Floats, folder: RunFolder | None
) -> tuple[dict[str, Any], Ints]:
    """The summary's scores, and the labels. `points` and `centroids` are divided by `scale`."""
    sums, labels = points.sums(centroids), points.labels(centroids)
    if folder:
        write_labels(folder.path / LABELS, dataset, labels)
    totals = sums.totals(len(centroids))
    scores = {
        "inertia": sums.inertia(scale),
        "loss": totals.loss(scale),
        "skipped_rows": dataset.skipped_rows,
        "cluster_sizes": [int(size) for size in totals.size],
    }
    return scores, labels
