"""Users' data and centroid files. openpyxl and scipy load only for the formats that need them."""

from common.reading.centroids import read_centroids
from common.reading.data import read_dataset
from common.reading.names import spreadsheet_text

__all__ = ["read_centroids", "read_dataset", "spreadsheet_text"]
