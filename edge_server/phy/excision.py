"""Cut strangers' packets out of a capture.

The nodes' signal repeats each period, so a packet shows as a change from one period to the next,
and the same place in a neighbouring period can stand in for what it hid.
"""

import numpy as np
from scipy import ndimage

from common.arrays import Bools, Floats, Samples

_BLOCK = 32  # samples that are judged together
_CLIPPED_LEVEL = 0.998
_QUIET_SHARE = 0.1  # of the blocks, which are taken to be free of packets
_LOUD, _CHANGED = 4.0, 5.0  # over a quiet block; noise gets there once in a million
_MOST_BLANKED = 0.25  # of a period


def clipped_samples(periods: Samples) -> Bools:
    at_limit = np.abs(periods.view(np.float32)) >= _CLIPPED_LEVEL
    return np.asarray(at_limit.view(np.uint16) != 0)  # I or Q


def without_packets(periods: Samples) -> tuple[Samples, float] | None:
    """The longest stretch between long packets, with the short ones filled in.

    Also gives the share of the capture that is left. None if nothing was hit, or too much.
    """
    antennas, count, size = periods.shape
    per_period = size // _BLOCK
    blocks = periods.reshape(antennas, count, per_period, _BLOCK)
    hit = ndimage.maximum_filter1d(_hit_blocks(blocks).ravel(), 3)
    if not hit.any():
        return None
    long_packets = np.flatnonzero(ndimage.grey_opening(hit, per_period, mode="constant"))
    edges = np.r_[-1, long_packets, len(hit)]
    longest = np.diff(edges).argmax()
    first, whole = edges[longest] + 1, (np.diff(edges)[longest] - 1) // per_period
    if whole < 2:
        return None
    stretch, shape = slice(first, first + whole * per_period), (whole, per_period)
    hit = hit[stretch].reshape(shape)
    if (blanked := float(hit.all(axis=0).mean())) > _MOST_BLANKED:
        return None
    kept = blocks.reshape(antennas, -1, _BLOCK)[:, stretch].reshape(antennas, *shape, _BLOCK)
    filled = _filled(kept, hit) / np.float32(1 - blanked)
    return filled.reshape(antennas, whole, size), float((~hit).sum() / (count * per_period))


def power_between_packets(periods: Samples) -> float:
    """Per sample, apart from DC. It is a little under the noise, if that is all there is."""
    blocks = periods.reshape(*periods.shape[:2], -1, _BLOCK)
    power = _power(blocks - blocks.mean(axis=(1, 2, 3), keepdims=True))
    return _quiet(power) / blocks[:, 0, 0].size


def _hit_blocks(blocks: Samples) -> Bools:
    """From (antennas, periods, blocks, samples) to (periods, blocks)."""
    power = _power(blocks - blocks.mean(axis=(1, 2, 3), keepdims=True))
    step = _power(np.diff(blocks, axis=1))
    change = np.minimum(np.r_[step[:1], step], np.r_[step, step[-1:]])
    # Of two blocks that differ, the louder one was hit.
    changed = (change > _CHANGED * _quiet(step)) & (power - power.min(axis=0) > change / 4)
    hit: Bools = changed | (power > _LOUD * _quiet(power))
    return hit | clipped_samples(blocks).any(axis=(0, 3))


def _power(blocks: Samples) -> Floats:
    parts = blocks.view(np.float32)
    return np.asarray(np.einsum("apbs,apbs->pb", parts, parts))


def _quiet(power: Floats) -> float:
    place = int(_QUIET_SHARE * power.size)
    return float(np.partition(power, place, axis=None)[place])


def _filled(blocks: Samples, hit: Bools) -> Samples:
    """Each hit block from the nearest clean ones above and below it; 0 if there are none."""
    count = len(hit)
    row = np.arange(count)[:, None]
    before = np.maximum.accumulate(np.where(hit, -1, row))[hit]
    after = np.minimum.accumulate(np.where(hit, count, row)[::-1])[::-1][hit]
    period, column = np.nonzero(hit)
    between = (period - before) / (after - before)
    late = np.where(before < 0, 1, np.where(after == count, 0, between))
    weights = np.stack([(1 - late) * (before >= 0), late * (after < count)]).astype(np.float32)
    filled = blocks.copy()
    filled[:, period, column] = (
        weights[0, :, None] * blocks[:, before, column]
        + weights[1, :, None] * blocks[:, after % count, column]
    )
    return filled
