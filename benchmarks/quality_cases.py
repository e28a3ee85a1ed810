"""The data sets that quality.py runs, and their score against pooled k-means."""

import json
import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from sklearn import datasets
from sklearn.cluster import KMeans
from sklearn.preprocessing import scale

from airmeans.experiment.jobs import load_dataset
from airmeans.lab.runs import run_job
from common.data.dataset import Dataset, numbered_names
from common.data.scenarios import builtin_dataset
from common.settings.experiment import Settings
from common.settings.experiment_file import load_settings

SETTINGS = {"channel.model": "selective", "channel.snr_db": 10, "rounds": 300}
_PENGUIN_COLUMNS = ["bill_length_mm", "bill_depth_mm", "flipper_length_mm", "body_mass_g"]

_pooled = {}


@dataclass(frozen=True)
class Case:
    name: str
    keys: dict = field(default_factory=dict)
    load: Callable[[Settings], Dataset] = load_dataset


def add_arguments(parser):
    parser.add_argument("--data", type=Path, help="the folder of the reference data sets")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps the pooled inertias")


def ratios(case, args, keys=None, inertia_of=None):
    """Each seed's inertia ÷ that of scikit-learn's best of 10 starts, with the same seed."""
    logging.getLogger("airmeans").setLevel(logging.ERROR)
    found = []
    for seed in range(args.seeds):
        settings = load_settings(None, SETTINGS | case.keys | (keys or {}) | {"seed": seed})
        dataset = case.load(settings)
        pooled = _pooled_inertia(dataset, settings.clusters, seed, args.cache)
        if inertia_of:
            found.append(inertia_of(settings, dataset) / pooled)
            continue
        run = run_job(settings, dataset=dataset)
        if settings.scheme == "adaptive":
            assert run.summary["air_resources_per_round"] <= 1000
            assert run.summary["link_values_per_round"] == 0
        found.append(run.inertia / pooled)
    return np.array(found)


def _pooled_inertia(dataset, clusters, seed, cache):
    key = f"{dataset.digest()} {clusters} {seed}"
    if not _pooled and cache and cache.exists():
        _pooled.update(json.loads(cache.read_text()))
    if key not in _pooled:
        _pooled[key] = KMeans(clusters, n_init=10, random_state=seed).fit(dataset.points).inertia_
        if cache:
            cache.write_text(json.dumps(_pooled))
    return _pooled[key]


def mall():
    return Case("mall", {"data.builtin": "mall", "clusters": 100})


def crowd():
    """1000 devices, each with 101 points from anywhere in the mall."""

    def load(settings):
        draws = [builtin_dataset("mall", 1000 * settings.seed + n).points for n in range(10)]
        points = np.random.default_rng(settings.seed).permutation(np.vstack(draws))
        return _of_points("crowd", points, 100, np.arange(len(points)) % 1000).load(settings)

    return Case("crowd", {"clusters": 100}, load)


def reference_cases(folder):
    """The sets that the scheme was developed on."""

    def case(name, file, device_column, clusters, columns=None):
        data = {"data.file": str(folder / file), "data.device_column": device_column}
        return Case(name, data | {"data.columns": columns, "clusters": clusters})

    if folder is None:
        return []
    return [
        case("s1", "s1.csv", "device", 15),
        case("a1", "a1.csv", "device", 20),
        case("wine", "wine.csv", "device", 3),
        case("airports 8", "airports.csv", "state", 8, ["latitude", "longitude"]),
        case("airports 30", "airports.csv", "state", 30, ["latitude", "longitude"]),
        case("penguins", "penguins.csv", "island", 3, _PENGUIN_COLUMNS),
    ]


def earthquakes(folder):
    """A week of them: most lie close together, and a few far away."""
    keys = {"data.device_column": "net", "data.columns": ["longitude", "latitude"]}
    keys["data.file"] = str(folder / "earthquakes.csv")
    return [Case(f"earthquakes {count}", keys | {"clusters": count}) for count in (8, 30)]


def bench():
    return Case("bench", {"data.builtin": "bench", "clusters": 6})


def other_cases():
    """From scikit-learn's data and generators."""
    rng = np.random.default_rng(2024)
    digits = datasets.load_digits()
    unequal, _ = datasets.make_blobs(
        [5000, 1500, 400, 120, 50, 25, 15], 3, center_box=(-20, 20), random_state=1
    )
    overlap, _ = datasets.make_classification(
        4000, 6, n_informative=6, n_redundant=0, n_classes=6, class_sep=0.7, random_state=2
    )
    outliers = np.vstack([scale(datasets.load_diabetes().data), rng.normal(0, 25, (6, 10))])
    return [
        _of_points("digits", digits.data, 10, digits.target),
        _by_region("breast cancer", scale(datasets.load_breast_cancer().data), 6, rng),
        _by_region("unequal blobs", unequal, 7, rng),
        _by_region("overlap", overlap, 12, rng),
        _of_points("diabetes and outliers", outliers, 8, rng.integers(10, size=len(outliers))),
    ]


def stubborn_cases():
    """Generated sets from development, with local minima that no promising move leaves."""

    def mixture(rng, sizes, features, spacing, deviation=lambda: 1):
        return np.vstack(
            [
                rng.normal(0, spacing, features) + rng.normal(0, 1, (size, features)) * deviation()
                for size in sizes
            ]
        )

    rng = np.random.default_rng(441)
    sizes = [2000, 1500, 1000, 40, 30, 20, 20, 10]
    uneven = _by_region("uneven", mixture(rng, sizes, 2, 25, lambda: rng.uniform(0.5, 2)), 8, rng)
    rng = np.random.default_rng(452)
    strays = np.vstack([mixture(rng, [400] * 5, 8, 6), rng.normal(0, 50, (5, 8))])
    return [uneven, _of_points("strays", strays, 9, rng.integers(10, size=len(strays)))]


def _by_region(name, points, clusters, rng):
    """Each of 20 devices holds the points nearest to one of them, which is the hard case."""
    homes = points[rng.choice(len(points), 20, replace=False)]
    return _of_points(name, points, clusters, ((points[:, None] - homes) ** 2).sum(2).argmin(1))


def _of_points(name, points, clusters, device):
    features = tuple(f"x{index}" for index in range(points.shape[1]))
    rows = np.arange(1, len(points) + 1)
    dataset = Dataset(points, features, device, numbered_names(device.max() + 1), rows)
    return Case(name, {"clusters": clusters}, lambda settings: dataset)
