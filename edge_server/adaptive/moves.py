"""Which centroids to relocate, and where to."""

from dataclasses import dataclass

import numpy as np

from common.arrays import Floats
from edge_server.adaptive.beliefs import Beliefs

_GAIN_WIDEST = 0.6
_GAIN_ALL = 0.1
_COST = 0.6
_NEIGHBOURS = 2
_MOST = 0.25
_SPLIT = 0.8
_PROBE = 6.0
_WHIM = 0.5


@dataclass(frozen=True)
class Move:
    """Take the centroid of `donor` into the cluster of `host`."""

    donor: int
    host: int
    gain: float  # the SSE that the host is expected to lose
    cost: float  # the SSE that the donor's points are expected to add


def _prospects(beliefs: Beliefs) -> tuple[Floats, Floats]:
    gain = _GAIN_WIDEST * beliefs.sse.max(axis=1) + _GAIN_ALL * beliefs.sse.sum(axis=1)
    return gain * (beliefs.size > 1.2), _COST * beliefs.utility


def promising_moves(centroids: Floats, beliefs: Beliefs, failures: Floats) -> list[Move]:
    """Pair the least useful centroids with the widest clusters, while that is expected to pay."""
    gain, cost = _prospects(beliefs)
    wary_gain, wary_cost = gain / (1 + failures[1]), cost * (1 + failures[0])
    hosts = iter(np.argsort(-wary_gain, kind="stable").tolist())
    busy: set[int] = set()
    needed: set[int] = set()
    moves: list[Move] = []
    for donor in np.argsort(wary_cost, kind="stable").tolist():
        if donor in busy or donor in needed:
            continue
        busy.add(donor)
        host = next((host for host in hosts if host not in busy), None)
        if host is None or wary_gain[host] <= wary_cost[donor]:
            break
        busy.add(host)
        moves.append(Move(donor, host, gain[host], cost[donor]))
        if beliefs.size[donor] > 0.3:
            offset = centroids - centroids[donor]
            distance = np.einsum("cf,cf->c", offset, offset)
            needed.update(np.argsort(distance, kind="stable")[: _NEIGHBOURS + 1].tolist())
    return moves


def long_shot(beliefs: Beliefs, failures: Floats, rng: np.random.Generator) -> Move:
    """A move that is not expected to pay, but is among the likeliest to."""
    gain, cost = _prospects(beliefs)
    whim = (1 + failures) * np.exp(_WHIM * rng.standard_normal(failures.shape))
    donor = int((cost * whim[0]).argmin())
    appeal = gain / whim[1]
    appeal[donor] = -1.0
    host = int(appeal.argmax())
    return Move(donor, host, gain[host], cost[donor])


def make_move(
    move: Move, centroids: Floats, beliefs: Beliefs, rng: np.random.Generator, probe: bool
) -> None:
    donor, host = move.donor, move.host
    variance = beliefs.sse[host] / max(beliefs.size[host], 1.0)
    widest = variance.max()
    if not widest > 0:
        return
    shape = variance / widest
    direction = shape * rng.choice([-1.0, 1.0], len(shape)) * rng.uniform(0.5, 1, len(shape))
    direction /= np.linalg.norm(direction)
    deviation = np.sqrt(direction**2 @ variance) * direction
    if probe:
        centroids[donor] = centroids[host] + _PROBE * deviation
        beliefs.size[donor] = 1.0
        beliefs.sse[donor] = beliefs.sse[host] / 2
        beliefs.utility[donor] = move.gain
        return
    centroids[donor] = centroids[host] + _SPLIT * deviation
    centroids[host] -= _SPLIT * deviation
    pair = [donor, host]
    beliefs.size[pair] = beliefs.size[host] / 2
    beliefs.sse[pair] = beliefs.sse[host] / 2 * (1 - 0.6 * direction**2)
    beliefs.utility[pair] = 2 * move.gain
