"""Weigh the server's antennas alike, and notice one that hears nothing."""

import numpy as np

from common.arrays import Floats, Ints
from edge_server.phy.detector import Spectrum

_DEAD = 0.05  # of the best antenna's pilots
_PILOTS_TO_JUDGE = 12


class Antennas:
    def __init__(self, count: int) -> None:
        self.noise: Floats = np.ones(count)  # each one's, over their mean; 0 once it is left out
        self._signal, self._pilots = np.zeros(count), 0

    @property
    def live(self) -> Ints:
        return np.flatnonzero(self.noise)

    def equalise(self, quiet: Spectrum, usable: Ints, least: float) -> None:
        """Channels differ in gain. Equal noise gives each its due, and a noisy one little."""
        floors = np.maximum([quiet.noise_floor(row[usable]) for row in quiet.by_antenna], least)
        self.noise[self.live] *= floors / floors.mean()

    def newly_dead(self, heard: Spectrum, pilots: Ints, empty: Ints) -> list[int]:
        """Learn from one capture's pilots, and leave out each antenna that has none."""
        if len(live := self.live) < 2 or not len(pilots):
            return []
        energy = heard.by_antenna
        signal = energy[:, pilots].mean(axis=1) - np.median(energy[:, empty], axis=1)
        if signal.max() < 10 * heard.noise_floor(heard.energy[empty]):
            return []
        self._pilots += len(pilots)
        weight = min(len(pilots) / _PILOTS_TO_JUDGE, 0.5)
        self._signal[live] += weight * (signal / signal.max() - self._signal[live])
        dead = live[self._signal[live] < _DEAD * self._signal[live].max()]
        if self._pilots < _PILOTS_TO_JUDGE:
            return []
        self.noise[dead] = 0
        return list(dead.tolist())
