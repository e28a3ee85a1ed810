"""Which centroids to relocate, and where to.

`failures` has two rows: how often each cluster has lately been the donor, and the host, of a
move that was undone.
"""

from typing import NamedTuple

import numpy as np

from common.arrays import Floats, Ints
from common.kmeans.adaptive.beliefs import Beliefs

# Halving a Gaussian cluster removes 2/π of the SSE along the cut, and leaves each half's mean
# √(2/π) deviations out. A cut across several features removes some more.
_GAIN_OF_WIDEST, _GAIN_OF_ALL = 0.6, 0.1
_HALF_OFFSET = 0.8
_COST_OF_UTILITY = 0.8  # the neighbours close in, which wins some back
_HEIRS = 3  # the nearest centroids, which take over a donor's points and so must stay
_WHIM = 0.5  # the spread of the logarithm of a long shot's random handicap
_LONGEST_ODDS = 15  # cost ÷ gain
_PROBE_DEVIATIONS = 6.0
_PROBE_SHRINK = 0.7


class Move(NamedTuple):
    """Take the centroid of `donor` into the cluster of `host`."""

    donor: int
    host: int
    gain: float  # the SSE that the host is expected to lose
    cost: float  # the SSE that the donor's points are expected to add


def promising_moves(centroids: Floats, beliefs: Beliefs, failures: Floats) -> list[Move]:
    """Pair the least useful centroids with the widest clusters, while that is expected to pay."""
    gain, cost = _gains_and_costs(beliefs)
    wary_cost, wary_gain = cost * (1 + failures[0]), gain / (1 + failures[1])
    hosts = iter(np.argsort(-wary_gain, kind="stable").tolist())
    moves: list[Move] = []
    taken: set[int] = set()
    heirs: set[int] = set()
    for donor in np.argsort(wary_cost, kind="stable").tolist():
        if donor in taken or donor in heirs:
            continue
        taken.add(donor)
        host = next((host for host in hosts if host not in taken), None)
        if host is None or wary_gain[host] <= wary_cost[donor]:
            break
        taken.add(host)
        moves.append(Move(donor, host, gain[host], cost[donor]))
        if not beliefs.seems_empty(donor):
            heirs.update(nearest(centroids, donor, 1 + _HEIRS).tolist())
    return moves


def long_shot(beliefs: Beliefs, failures: Floats, rng: np.random.Generator) -> Move | None:
    """A move drawn from those that come nearest to paying, unless it is far from that."""
    gain, cost = _gains_and_costs(beliefs)
    handicap = (1 + failures) * np.exp(_WHIM * rng.standard_normal(failures.shape))
    donor = int((cost * handicap[0]).argmin())
    appeal = gain / handicap[1]
    appeal[donor] = -1.0
    host = int(appeal.argmax())
    if cost[donor] >= _LONGEST_ODDS * gain[host]:
        return None
    return Move(donor, host, gain[host], cost[donor])


def split(move: Move, centroids: Floats, beliefs: Beliefs, rng: np.random.Generator) -> None:
    """Put the two centroids on either side of the host's."""
    direction, deviation = _wide_direction(beliefs, move.host, rng)
    centroids[move.donor] = centroids[move.host] + _HALF_OFFSET * deviation * direction
    centroids[move.host] -= _HALF_OFFSET * deviation * direction
    size = beliefs.size[move.host] / 2
    sse = beliefs.sse[move.host] / 2 * (1 - _GAIN_OF_WIDEST * direction**2)
    for half in (move.donor, move.host):
        beliefs.expect(half, size, 2 * move.gain, sse)


def probe(move: Move, centroids: Floats, beliefs: Beliefs, rng: np.random.Generator) -> None:
    """Put the donor's centroid far out, where only an outlier would choose it."""
    direction, deviation = _wide_direction(beliefs, move.host, rng)
    centroids[move.donor] = centroids[move.host] + _PROBE_DEVIATIONS * deviation * direction
    beliefs.expect(move.donor, 1.0, move.gain, beliefs.sse[move.host] / 2)


def probe_again(donor: int, host: int, centroids: Floats, beliefs: Beliefs) -> None:
    """A probe caught nothing: try the other side, nearer in."""
    centroids[donor] = centroids[host] - _PROBE_SHRINK * (centroids[donor] - centroids[host])
    beliefs.expect(donor, 1.0, beliefs.utility[donor], beliefs.sse[host] / 2)


def bequeath(place: Floats, utility: float, centroids: Floats, beliefs: Beliefs) -> None:
    """Expect the points round a donor's old place to widen the cluster that is now nearest.

    Else they would be beyond its scales, and neither pull nor count in full.
    """
    squares = (centroids - place) ** 2
    heir = int(squares.sum(axis=1).argmin())
    if distance := squares[heir].sum():
        beliefs.widen(heir, utility * (squares[heir] / distance))


def nearest(centroids: Floats, cluster: int, count: int) -> Ints:
    """The `count` centroids nearest to one of them, which is among them itself."""
    offset = centroids - centroids[cluster]
    distance = np.einsum("cf,cf->c", offset, offset)
    count = min(count, len(centroids))
    return np.argpartition(distance, count - 1)[:count]


def _gains_and_costs(beliefs: Beliefs) -> tuple[Floats, Floats]:
    gain = _GAIN_OF_WIDEST * beliefs.sse.max(axis=1) + _GAIN_OF_ALL * beliefs.sse.sum(axis=1)
    divisible = beliefs.size > 1.2  # more than one point, with room for noise
    return gain * divisible, _COST_OF_UTILITY * beliefs.utility


def _wide_direction(
    beliefs: Beliefs, cluster: int, rng: np.random.Generator
) -> tuple[Floats, float]:
    """A random unit vector that favours a cluster's wide features, and its deviation along it."""
    sse = beliefs.sse[cluster]
    draw = rng.uniform(-0.5, 0.5, len(sse))
    direction = sse / sse.max() * (draw + np.copysign(0.5, draw))
    direction /= np.sqrt(direction @ direction)
    return direction, np.sqrt(direction**2 @ sse / beliefs.size[cluster])
