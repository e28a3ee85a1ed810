"""Sums of plain values over the air, apart from k-means, and the law of their error."""

import numpy as np

from common.arrays import Floats, Ids
from common.kmeans.scheme import LitTones
from common.phy.numerals import NumeralCode
from common.randomness import stream_key, uniform
from common.settings.experiment import ChannelModel


def light_values(shares: Floats, code: NumeralCode, symbol_energy: float) -> LitTones:
    """The tones for `shares` (devices, values), each a value over v_max."""
    devices, values = shares.shape
    tone = code.tones(shares, np.arange(values)).ravel()
    device = np.arange(devices).repeat(values * code.digits)
    return LitTones(device, tone, np.full(len(tone), symbol_energy))


def known_values(seed: int, trial: int, ids: Ids, count: int) -> Floats:
    """The link test's values in ±1, shape (devices, count). Both ends can work them out."""
    return 2 * uniform(stream_key(seed, "linktest", trial), ids[:, None], np.arange(count)) - 1


def error_variance(
    shares: Floats, code: NumeralCode, noise_over_symbol: float, model: ChannelModel
) -> Floats:
    """The variance of each value's estimated sum, over v_max². `noise_over_symbol` is σ²/E_s."""
    tones = shares.shape[1] * code.tones_per_value
    lit_by = np.bincount(light_values(shares, code, 1.0).tone, minlength=tones)
    per_tone = (lit_by + noise_over_symbol) ** 2 - (0 if model == "selective" else lit_by)
    variance: Floats = per_tone.reshape(shares.shape[1], -1) @ code.weights**2
    if model == "flat":
        variance += ((code.levels(shares) / code.top_level) ** 2).sum(axis=0)
    return variance
