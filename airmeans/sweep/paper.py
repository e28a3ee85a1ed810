"""The runs behind the figures of Şahin's paper, and those of the adaptive scheme beside them."""

import itertools
from collections.abc import Mapping

import msgspec

from airmeans.sweep.grid import Grid, Point, as_json_data, seeds_from
from common.errors import InputError, plain
from common.settings.experiment_file import flat_settings, load_settings

CHANNELS = ("awgn", "flat", "selective")
SNRS_DB = (10.0, 20.0)
NUMERALS = tuple((base, digits) for digits in (1, 2, 3) for base in (3, 5))
MIN_SIZES = (0, 5)


def baseline_point(min_size: int) -> Point:
    return {"scheme": "paper", "update.min_cluster_size": min_size, "channel.model": "exact"}


def air_point(min_size: int, channel: str, snr_db: float, base: int, digits: int) -> Point:
    air = {"channel.model": channel, "channel.snr_db": snr_db}
    return baseline_point(min_size) | air | {"numerals.base": base, "numerals.digits": digits}


def adaptive_point(channel: str, snr_db: float) -> Point:
    unused = {"update.first_v_max": None, "update.reinit_std": None}
    return {"scheme": "adaptive", "channel.model": channel, "channel.snr_db": snr_db} | unused


def paper_grid(overrides: Mapping[str, object], seeds: int | None) -> Grid:
    points = [baseline_point(min_size) for min_size in MIN_SIZES]
    for min_size, channel, snr_db, code in itertools.product(
        MIN_SIZES, CHANNELS, SNRS_DB, NUMERALS
    ):
        points.append(air_point(min_size, channel, snr_db, *code))
    points += itertools.starmap(adaptive_point, itertools.product(CHANNELS, SNRS_DB))

    settings = load_settings("mall", overrides)
    experiment = as_json_data(msgspec.to_builtins(settings))
    grid = Grid("paper", experiment, points, seeds_from(settings.seed, seeds, len(points)))
    varied = grid.keys
    mall = flat_settings(load_settings("mall"))
    for key, value in flat_settings(settings).items():
        fixed = key in varied or key.partition(".")[0] in ("data", "clusters", "init", "nodes")
        if fixed and (key in overrides or value != mall.get(key)):
            raise InputError(
                f"`sweep paper` chooses {plain(key)} itself.",
                "Leave it out, or sweep the mall with your own --grid.",
            )
    return grid
