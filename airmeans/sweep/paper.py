"""The runs behind the figures of Şahin's paper, and those of the adaptive scheme beside them."""

import itertools
import math
from collections.abc import Mapping

import msgspec

from airmeans.sweep.grid import Fidelity, Grid, Point, as_json_data, seeds_from
from common.data.sharing import DEFAULT_NODES
from common.errors import InputError, plain
from common.settings.experiment_file import flat_settings, load_settings

CHANNELS = ("awgn", "flat", "selective")
SNRS_DB = (10.0, 20.0)
NUMERALS = tuple((base, digits) for digits in (1, 2, 3) for base in (3, 5))
MIN_SIZES = (0, 5)
BENCH_NUMERALS, SHOWN_AIR = (5, 2), ("selective", 10.0)
_DEVICES, _PER_NODE = 100, "data.devices_per_node"


def baseline_point(min_size: int) -> Point:
    return {"scheme": "paper", "update.min_cluster_size": min_size, "channel.model": "exact"}


def air_point(min_size: int, channel: str, snr_db: float, base: int, digits: int) -> Point:
    air = {"channel.model": channel, "channel.snr_db": snr_db}
    return baseline_point(min_size) | air | {"numerals.base": base, "numerals.digits": digits}


def adaptive_point(channel: str, snr_db: float) -> Point:
    unused = {"update.first_v_max": None, "update.reinit_std": None}
    return {"scheme": "adaptive", "channel.model": channel, "channel.snr_db": snr_db} | unused


def bench_point(point: Point, backend: str) -> Point:
    """On radios, only the audit gives each round's loss."""
    return point | {"radio.backend": backend, "audit": True}


def paper_grid(overrides: Mapping[str, object], seeds: int | None, fidelity: Fidelity) -> Grid:
    points = [baseline_point(min_size) for min_size in MIN_SIZES]
    airs = list(itertools.product(MIN_SIZES, CHANNELS, SNRS_DB))
    points += [air_point(*air, *code) for air in airs for code in NUMERALS]
    points += itertools.starmap(adaptive_point, itertools.product(CHANNELS, SNRS_DB))

    settings, mall = load_settings("mall", overrides), flat_settings(load_settings("mall"))
    varied = {key for point in points for key in point if point[key] is not None}
    free: tuple[str, ...] = ()
    if fidelity == "testbed":
        chosen = [*(air_point(*air, *BENCH_NUMERALS) for air in airs), adaptive_point(*SHOWN_AIR)]
        points += [bench_point(point, settings.radio.backend) for point in chosen]
        most = {_PER_NODE: math.ceil(_DEVICES / (len(settings.nodes) or DEFAULT_NODES))}
        settings, free = load_settings("mall", most | dict(overrides)), ("nodes", _PER_NODE)
    experiment = as_json_data(msgspec.to_builtins(settings))
    listed_seeds = seeds_from(settings.seed, seeds, len(points))
    for key, value in flat_settings(settings).items():
        fixed = key in varied or key.partition(".")[0] in ("data", "clusters", "init", "nodes")
        if fixed and not key.startswith(free) and (key in overrides or value != mall.get(key)):
            raise InputError(
                f"`sweep paper` chooses {plain(key)} itself.",
                "Leave it out, or sweep the mall with your own --grid.",
            )
    return Grid("paper", experiment, points, listed_seeds, fidelity)
