"""Your own encoding: three levels, with each value's energy shared between the nearest two.

python own_encoding.py
airmeans linktest bench --plugin own_encoding.py --encoding three-level
"""

import numpy as np

import airmeans

LEVELS = np.array([-1.0, 0.0, 1.0])


class ThreeLevel:
    def tones(self, size):
        return 3 * size

    def encode(self, values):
        nearness = np.maximum(1 - np.abs(values[..., None] - LEVELS), 0)
        return 3 * nearness.reshape(len(values), -1)

    def decode(self, energy, devices):
        return energy.reshape(-1, 3) @ LEVELS / 3


airmeans.register_encoding("three-level", ThreeLevel())

if __name__ == "__main__":
    values = np.random.default_rng(0).uniform(-0.5, 1, (20, 2000))
    for encoding in ("three-level", "numerals", "two-tone", "offset", "vote"):
        total = airmeans.air_sum(values, v_max=1, channel="selective", encoding=encoding)
        print(f"{encoding:12} RMS error {np.sqrt(np.mean((total - values.sum(axis=0)) ** 2)):.2f}")
