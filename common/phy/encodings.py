"""Plain values as tone energies, and their sum from the summed energies."""

import math

import numpy as np

from common.arrays import Floats
from common.phy.numerals import NumeralCode
from common.settings import experiment


class Numerals:
    """The paper's: each of a value's D numerals lights one of β tones."""

    def __init__(self, settings: experiment.Numerals) -> None:
        self.code = NumeralCode(settings.base or 5, settings.digits or 2)
        # The paper's E_s is √β, although β would give a unit mean power.
        self.symbol_energy = settings.symbol_energy or math.sqrt(self.code.base)

    @property
    def settings(self) -> experiment.Numerals:
        """With the defaults spelled out."""
        return experiment.Numerals(self.code.base, self.code.digits, self.symbol_energy)

    def tones(self, size: int) -> int:
        return size * self.code.tones_per_value

    def encode(self, values: Floats) -> Floats:
        devices, size = values.shape
        lit = self.code.tones(values, np.arange(size)).reshape(devices, -1)
        energy = np.zeros((devices, self.tones(size)))
        np.put_along_axis(energy, lit, self.symbol_energy, axis=1)
        return energy

    def decode(self, energy: Floats, devices: int) -> Floats:
        return self.code.sum_of(energy) / self.symbol_energy
