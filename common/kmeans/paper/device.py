"""The device half of the paper's scheme."""

import numpy as np

from common.arrays import Ids
from common.kmeans.local_sums import LocalSums
from common.kmeans.paper.plan import paper_code, paper_symbol_energy
from common.kmeans.scheme import Broadcast, LitTones, Report
from common.settings.experiment import Settings


class PaperDevice:
    def __init__(self, settings: Settings, clusters: int, features: int) -> None:
        self._code = paper_code(settings.numerals)
        self._symbol_energy = paper_symbol_energy(settings.numerals)
        self._clusters, self._features = clusters, features
        self._value_index = np.arange(clusters * features).reshape(clusters, features)

    def encode(self, sums: LocalSums, broadcast: Broadcast, ids: Ids) -> LitTones:
        """Light one of β tones for each numeral of each value in `sums`."""
        value_index = self._value_index.take(sums.cluster, axis=0)
        tone = self._code.tones(sums.pull / broadcast.scales[0], value_index).ravel()
        device = sums.device.repeat(self._features * self._code.digits)
        return LitTones(device, tone, np.full(len(tone), self._symbol_energy))

    def report(self, sums: LocalSums) -> Report:
        sizes = np.bincount(sums.cluster, sums.size, self._clusters).astype(np.float64)
        # The paper has no absolute value here; without it negative updates would be clipped.
        return Report(sizes, float(np.abs(sums.pull).max(initial=0.0)))
