"""Starting centroids, from a file such as a run's centroids.csv."""

from pathlib import Path

import numpy as np

from common import limits
from common.arrays import Floats
from common.errors import InputError, log
from common.reading.features import choose_features, pass_over_columns
from common.reading.formats import read_table
from common.reading.table import ReadRequest
from common.settings.experiment import Data
from common.wording import from_spreadsheet_text, listed, quoted


def read_centroids(path: str | Path, features: tuple[str, ...]) -> tuple[tuple[str, ...], Floats]:
    """The features and the centroids, shape (clusters, features).

    Without `features`, they are the file's numeric columns.
    """
    request = ReadRequest(Data(columns=features or None), need_labels=False, is_init=True)
    table = read_table(Path(path), request)
    if not 0 < table.row_count <= limits.MAX_CLUSTERS:
        cure = f"--init needs one in each row, and 1 to {limits.MAX_CLUSTERS:,} rows."
        raise InputError(f"{table.label} holds {table.row_count:,} centroids.", cure)
    for column in table.columns:
        column.name = column.name if column.is_declared else from_spreadsheet_text(column.name)
    table.features = columns = [column for column in table.columns if column.number_count]
    if table.has_header or not features:
        names = choose_features([table], request, table.label)
        features, columns = features or names, table.features
    elif len(columns) != len(features):
        cause = f"{table.label} has no header and {len(columns)} columns of numbers, but the data"
        cure = "Give it one column for each feature, or a header that names them."
        raise InputError(f"{cause} has {len(features)} features: {listed(features)}.", cure)
    centroids = np.column_stack([table.numbers(column) for column in columns])
    for row, at in np.argwhere(np.isnan(centroids))[:1]:
        cause = f"{table.place(row)}: column {quoted(columns[at].name)} has no value."
        raise InputError(cause, "Give every centroid every feature.")
    if unused := pass_over_columns([table], request):
        log.info("%s: not used: %s.", table.label, unused)
    request.ledger.tell(len(centroids))
    return features, centroids
