"""The noise and the accounting, both from OpenDP.

Budgets are kept as ρ of zero-concentrated differential privacy, which adds up over releases even
if each is chosen after seeing the last.
"""

import functools
import math
from typing import Any

import numpy as np

from common.arrays import Ints

LEAST_RHO, MOST_RHO = 1e-10, 1e4


def _gaussian(deviation: float) -> Any:
    # `opendp.prelude` would load polars and scikit-learn, which a node has no room for.
    from opendp import domains, measurements, metrics, mod

    mod.enable_features("contrib")
    vectors = domains.vector_domain(domains.atom_domain(T="i64"))
    return measurements.make_gaussian(vectors, metrics.l2_distance(T="i64"), scale=deviation)


def deviation_for(rho: float, sensitivity: int = 1) -> float:
    return sensitivity / math.sqrt(2 * rho) * (1 + 1e-12)


def noised(exact: Ints, sensitivity: int, rho: float) -> tuple[Ints, float]:
    """With discrete Gaussian noise from the operating system. Also gives the ρ that this costs."""
    mechanism = _gaussian(deviation_for(rho, sensitivity))
    return np.array(mechanism(exact.tolist()), np.int64), float(mechanism.map(sensitivity))


@functools.lru_cache(maxsize=16)
def epsilon_of(rho: float, delta: float) -> float:
    from opendp import combinators

    if rho <= 0:
        return 0.0
    curve = combinators.make_zCDP_to_approxDP(_gaussian(1 / math.sqrt(2 * rho))).map(1)
    return float(curve.epsilon(delta))


@functools.lru_cache(maxsize=16)
def rho_for(epsilon: float, delta: float) -> float:
    """The most that keeps within (ε, δ)."""
    low, high = LEAST_RHO, MOST_RHO
    for _ in range(28):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if epsilon_of(middle, delta) <= epsilon else (low, middle)
    return low
