"""All that a run needs to carry on, in one .npz file without pickles."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import msgspec
import numpy as np

from common.arrays import Floats
from common.errors import InputError
from common.kmeans.census import Census
from common.kmeans.start import Start
from common.settings.experiment import Settings
from common.settings.experiment_file import load_settings
from common.storage import check_version, replacing

ValueT = TypeVar("ValueT")

FORMAT_VERSION = 2
DATA_DIGEST = "the data"
SERIES = "the series"
NODE_DIGEST = "the data of node "  # and its name
NODE_POINTS = "the points of node "
NODE_INERTIA = "the latest inertia of node "
NODE_SKIPPED = "the skipped rows of node "


@dataclass(frozen=True)
class Checkpoint:
    fidelity: str  # the command that made the run
    settings: Settings  # experiment.yaml has them too, but users may edit that
    round: int  # the last one finished
    converged: bool
    start: Start
    centroids: Floats  # in the data's units
    state: dict[str, Floats]  # the server half's
    digests: dict[str, str]  # of the data and the init file, to refuse a resume on others
    tallies: dict[str, float]  # running totals for the summary


def under(prefix: str, table: dict[str, ValueT]) -> dict[str, ValueT]:
    """The entries whose keys start with `prefix`, by the rest of their keys."""
    return {k.removeprefix(prefix): value for k, value in table.items() if k.startswith(prefix)}


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    start = checkpoint.start
    header = {
        "format_version": FORMAT_VERSION,
        "fidelity": checkpoint.fidelity,
        "settings": msgspec.to_builtins(checkpoint.settings),
        "round": checkpoint.round,
        "converged": checkpoint.converged,
        "features": start.features,
        "devices": start.devices,
        "points": start.census.count,
        "digests": checkpoint.digests,
        "tallies": checkpoint.tallies,
    }
    arrays = {
        "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
        "centroids": checkpoint.centroids,
        "start.scale": start.scale,
        "start.mean": start.census.mean,
        "start.std": start.census.std,
        "start.centroids": start.centroids,
    } | {f"state.{name}": array for name, array in checkpoint.state.items()}
    with replacing(path) as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def read_checkpoint(path: Path) -> Checkpoint:
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
        header = json.loads(arrays["header"].tobytes())
        check_version(header["format_version"], FORMAT_VERSION, path)
        census = Census(header["points"], arrays["start.mean"], arrays["start.std"])
        start = Start(
            tuple(header["features"]),
            header["devices"],
            arrays["start.scale"],
            census,
            arrays["start.centroids"],
        )
        return Checkpoint(
            header["fidelity"],
            load_settings(header["settings"]),
            header["round"],
            header["converged"],
            start,
            arrays["centroids"],
            under("state.", arrays),
            header["digests"],
            header["tallies"],
        )
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is damaged, or is not a checkpoint.",
            "Restore it from a copy, or start the run again with --overwrite.",
        ) from error
