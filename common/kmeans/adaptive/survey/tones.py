"""The survey on the air: a device's tones in either stage, and the server's reading of them."""

import functools
import math
import zlib

import numpy as np

from common.arrays import Floats, Ints
from common.errors import PeerError
from common.kmeans.adaptive.survey.grid import CUTS, CellGrid, CodedPoints
from common.kmeans.adaptive.tone_map import MAX_TONE_ENERGY, capped_ratio, lit_by_slot
from common.kmeans.kernels import PointSet
from common.kmeans.local_sums import LocalSums
from common.kmeans.scheme import Heard, Sent, scales_in
from common.phy.tones import LitTones
from common.protocol.wire import floats_in

PULL_ENERGY = 3.0  # at full scale
_LEAST_ALIKE = 0.05
_MOST_BYTES = 2**26  # of the questions, unpacked
_STEPS_AN_OCTAVE, _ZERO = 512, 0x8080  # so that a small difference changes one byte

Average = tuple[Floats, Floats, float]  # see `averaged`


class Counter:
    """It keeps the points' codes from round to round."""

    _coded: tuple[PointSet, CodedPoints] | None = None

    def lit(self, points: PointSet, sent: Sent, tones: int) -> LitTones:
        """Each cell that is asked about gets `looks` tones, with energy count ÷ scale."""
        frame = floats_in(sent, "frame", (2, points.points.shape[1]))
        names, scales, looks = _unpacked_questions(sent["cells"], tones)
        if (frame[1] < 0).any():
            raise PeerError("cells that do not fit the experiment")
        if not (self._coded and self._coded[0] is points and (self._coded[1].frame == frame).all()):
            self._coded = points, CodedPoints(CellGrid(frame), points.points, points.device)
        device, cell, count = self._coded[1].counts(names)
        energy = capped_ratio(count, scales[cell])
        return lit_by_slot(device, cell, energy, looks, _tone_of_look(tones))


def lit_pulls(sums: LocalSums, sent: Sent, tones: int, round: int) -> LitTones:
    clusters, features = sent["centroids"].shape
    scales = scales_in(sent, "pull_scales", (clusters, features)).take(sums.cluster, axis=0)
    capped = np.minimum(np.abs(sums.pull), MAX_TONE_ENERGY / PULL_ENERGY * scales)
    slot = 2 * np.arange(clusters * features).reshape(clusters, features).take(sums.cluster, axis=0)
    looks = pull_looks(clusters * features, tones, round)
    return lit_by_rows(sums.device, slot + (sums.pull > 0), PULL_ENERGY * capped / scales, looks)


def lit_by_rows(device: Ints, slot: Ints, energy: Floats, looks: Ints) -> LitTones:
    """`slot` and `energy` have a row for each entry of `device`."""
    tones = _tone_of_look(int(looks.sum()))
    return lit_by_slot(device.repeat(slot.shape[1]), slot.ravel(), energy.ravel(), looks, tones)


def packed_questions(depth: Ints, asked: Ints, scales: Floats, looks: Ints) -> Ints:
    """As bytes. The cells tile the space in order, so their depths are enough to name them."""
    table = np.zeros((3, len(depth)), "<i4")
    table[0], table[1, asked] = np.diff(depth, prepend=0), looks
    table[2, : len(asked)] = np.diff(np.rint(_STEPS_AN_OCTAVE * np.log2(scales)), prepend=0)
    table[::2] += _ZERO
    planes = table.view(np.uint8).reshape(3, -1, 4).transpose(0, 2, 1)
    packer = zlib.compressobj(wbits=-15, memLevel=4, strategy=zlib.Z_RLE)
    return np.frombuffer(packer.compress(planes.tobytes()) + packer.flush(), np.uint8).astype(int)


def _unpacked_questions(packed: Ints, tones: int) -> tuple[Ints, Floats, Ints]:
    """The name, the scale and the looks of each cell that is asked about."""
    try:
        plain = zlib.decompressobj(-15).decompress(packed.astype(np.uint8).tobytes(), _MOST_BYTES)
        planes = np.frombuffer(plain, np.uint8).reshape(3, 4, -1).transpose(0, 2, 1).copy()
    except (zlib.error, ValueError):
        raise PeerError("cells that cannot be read") from None
    table = planes.view("<i4")[..., 0].astype(np.int64)
    (depth, steps), looks = (table[::2] - _ZERO).cumsum(axis=1), table[1]
    octaves = steps[: np.count_nonzero(looks)] / _STEPS_AN_OCTAVE
    length = 2 << (CUTS - depth.clip(0, CUTS))
    is_tiling = sum(length.tolist()) == 2 << CUTS
    if not (is_tiling and looks.min() >= 0 and looks.sum() == tones and abs(octaves).max() < 99):
        raise PeerError("cells that do not fit the experiment")
    return (length.cumsum() - length // 2)[looks > 0], 2**octaves, looks[looks > 0]


@functools.lru_cache(maxsize=1)  # a simulation asks at both ends
def pull_looks(values: int, tones: int, round: int) -> Ints:
    """One tone for each sign of each value, and all of them again while the tones last.

    Spare tones, or too few, go round from round to round.
    """
    each, spare = divmod(pairs := tones // 2, values)
    return (each + ((np.arange(values) - round * pairs) % values < spare)).repeat(2)


@functools.lru_cache(maxsize=4)
def _tone_of_look(count: int) -> Ints:
    """A value's looks lie far apart, so that they go on different pages and fade apart."""
    stride = next(n for n in range(int(0.382 * count) + 1, count + 2) if math.gcd(n, count) == 1)
    return np.arange(count) * stride % count


def averaged(heard: Heard, looks: Ints, unsteadiness: float, antennas: int = 1) -> Average:
    """Each value's mean energy, how many independent looks that is worth, and how alike they err.

    Tones that fade apart scatter by as much as they hold. If they agree better than that, they
    may all share one fade, as far as the counts' `unsteadiness` from round to round allows. An
    absent device, too, is missing from all of them.
    """
    tone, owner = _tone_of_look(int(looks.sum())), np.arange(len(looks)).repeat(looks)
    each, clear = heard.energy[tone], 1.0 - heard.erased[tone]
    got = np.bincount(owner, clear, len(looks))
    energy = np.bincount(owner, each, len(looks)) / np.maximum(got, 1)
    level = np.maximum(energy + heard.noise_power, 1e-12)
    scatter = np.bincount(owner, clear * ((each - energy[owner]) / level[owner]) ** 2, len(looks))
    lit = energy > 3 * heard.noise_power
    apart = (antennas * scatter @ lit + 1e-9) / ((got * (got - 1) / (got + 1)) @ lit + 1e-9)
    alike = _LEAST_ALIKE + min(max(1 - apart / 0.8, 0), 3 * unsteadiness) + 2 * (1 - heard.share)
    worth = antennas * got / (1 + np.maximum(got - 1, 0) * min(alike, 1.5))
    return energy, worth, alike
