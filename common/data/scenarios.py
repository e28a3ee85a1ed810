"""The data of the built-in experiments."""

from dataclasses import replace
from typing import Any

import numpy as np

from common.arrays import Floats, Ints
from common.data.dataset import Dataset, numbered_names
from common.randomness import generator

# Weight, mean x, mean y, deviation x, deviation y, in metres. The mall's are from Şahin's paper.
_MALL_CROWDS = [
    (0.6, 20, 20, 5, 1),
    (0.1, 75, 25, 7, 7),
    (0.1, 50, 50, 10, 1),
    (0.1, 75, 75, 0.5, 4),
    (0.1, 20, 60, 1, 10),
]
_BENCH_CROWDS = [
    (0.25, 15, 20, 5, 4),
    (0.20, 45, 15, 4, 4),
    (0.15, 80, 25, 5, 6),
    (0.15, 25, 70, 6, 4),
    (0.15, 55, 55, 4, 5),
    (0.10, 80, 80, 4, 4),
]


def builtin_dataset(name: str, seed: int) -> Dataset:
    rng = generator(seed, "data")
    if name == "digits":
        return _digits(rng)
    if name == "mall":
        points = np.vstack([_mixture(_MALL_CROWDS, 10_000, rng), rng.uniform(0, 100, (100, 2))])
        device, devices = 10 * _strip(points[:, 0], 10) + _strip(points[:, 1], 10), 100
    else:
        points = _mixture(_BENCH_CROWDS, 1000, rng)
        device, devices = _strip(points[:, 0], 5), 5
    rows = np.arange(1, len(points) + 1)
    return Dataset(points, ("x", "y"), device, numbered_names(devices), rows)


def _digits(rng: np.random.Generator) -> Dataset:
    """scikit-learn's copy of Alpaydin and Kaynak's 8 × 8 digits. A quarter is the test set."""
    from sklearn.datasets import load_digits

    pixels, digits = load_digits(return_X_y=True)
    features, order = tuple(f"pixel{n + 1}" for n in range(64)), rng.permutation(len(digits))
    test, train = (
        Dataset(
            pixels[rows] / 16, features, 0 * rows, (), rows + 1, labels=digits[rows].astype(str)
        )
        for rows in map(np.sort, np.split(order, [len(order) // 4]))
    )
    return replace(train, test=test)


def mall_tile_centres() -> Floats:
    centres_m = np.arange(5.0, 100.0, 10.0)
    return np.column_stack([np.repeat(centres_m, 10), np.tile(centres_m, 10)])


def _mixture(crowds: list[Any], count: int, rng: np.random.Generator) -> Floats:
    table = np.array(crowds, dtype=float)
    chosen = table[rng.choice(len(table), count, p=table[:, 0])]
    return rng.normal(chosen[:, 1:3], chosen[:, 3:5])


def _strip(position_m: Floats, strips: int) -> Ints:
    """Which of the equal strips of a 100 m side is nearest."""
    return np.clip(position_m * strips // 100, 0, strips - 1).astype(np.int64)
