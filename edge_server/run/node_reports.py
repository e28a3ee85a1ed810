"""Check and add up the figures that nodes send over the control link."""

from dataclasses import dataclass

import numpy as np

from common.arrays import Floats
from common.errors import PeerError
from common.kmeans.local_sums import Totals
from common.kmeans.scheme import Report
from common.protocol import messages as m
from common.protocol.wire import unpack_floats

_LARGEST_VALUE = 1e140


@dataclass(frozen=True)
class Expected:
    """What a node's answer in this round must hold."""

    round: int
    clusters: int
    features: int
    report: bool
    audit: bool

    def check(self, ready: m.Ready, points: int) -> None:
        if ready.round != self.round:
            raise PeerError(f"an answer for round {ready.round} in round {self.round}")
        if ready.sits_out:
            return
        if ready.figures is None:
            raise PeerError("an answer without its figures")
        if self.report:
            report = self._report(ready.figures)
            if report.sizes.sum() != points or (report.sizes % 1).any():
                raise PeerError(f"cluster sizes that do not add up to its {points} points")
            if report.largest_value > _LARGEST_VALUE:
                raise PeerError("a largest update that is out of range")
        if (
            self.audit
            and np.abs(self._audit(ready.figures)[:, : 1 + self.features]).max() > _LARGEST_VALUE
        ):
            raise PeerError("audit figures that are out of range")

    def merged_report(self, figures: list[m.Figures]) -> Report | None:
        return Report.merged([self._report(each) for each in figures]) if self.report else None

    def exact_totals(self, figures: list[m.Figures]) -> Totals | None:
        if not (self.audit and figures):
            return None
        table = np.sum([self._audit(each) for each in figures], axis=0)
        return Totals(table[:, 0], table[:, 1 : 1 + self.features], table[:, 1 + self.features :])

    def _report(self, figures: m.Figures) -> Report:
        sizes = unpack_floats(figures.sizes, (self.clusters,), "cluster sizes", signed=False)
        return Report(sizes, figures.largest_value)

    def _audit(self, figures: m.Figures) -> Floats:
        return unpack_floats(figures.audit, (self.clusters, 1 + 2 * self.features), "audit figures")
