"""Users' data and centroid files. A library loads only for the files that need it."""

from common.reading.centroids import read_centroids
from common.reading.data import read_dataset, read_test_set

__all__ = ["read_centroids", "read_dataset", "read_test_set"]
