"""The tones of the paper's scheme: β for each of the D numerals of each of the C·L values."""

import math

from common.kmeans.scheme import Plan
from common.phy.numerals import NumeralCode
from common.settings.experiment import Numerals, Settings

# The paper's cost of a number on a digital link: 8 bits, compressed to a fifth, at 1 bit/s/Hz.
RESOURCES_PER_NUMBER = 8 / 5


def paper_code(numerals: Numerals) -> NumeralCode:
    return NumeralCode(numerals.base or 5, numerals.digits or 2)


def paper_symbol_energy(numerals: Numerals) -> float:
    """E_s. The paper's is √β, although β would give a unit mean power."""
    return numerals.symbol_energy or math.sqrt(paper_code(numerals).base)


def paper_plan(settings: Settings, clusters: int, features: int) -> Plan:
    code = paper_code(settings.numerals)
    return Plan(
        tones=clusters * features * code.tones_per_value,
        scales=1,
        link_values_per_device=clusters + 1,
        mean_tone_energy=paper_symbol_energy(settings.numerals) / code.base,
        needs_utility=False,
    )
