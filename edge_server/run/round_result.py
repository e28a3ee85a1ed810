"""What one round delivers to the server, at any fidelity."""

from dataclasses import dataclass, field

from common.kmeans.local_sums import Totals
from common.kmeans.scheme import Reception, Report


@dataclass
class RoundResult:
    heard: Reception | None  # None only on the `exact` channel
    report: Report | None
    devices: int  # how many took part
    share: float  # of all the points
    # Below is for scoring only; it steers the update on the `exact` channel alone.
    exact: Totals | None = None
    inertia: float | None = None
    radio_columns: dict[str, float] = field(default_factory=dict)
    node_rows: list[tuple[str, float, float, float]] = field(default_factory=list)
