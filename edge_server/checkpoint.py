"""All that a run needs to carry on, in one .npz file without pickles."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from common.arrays import Floats
from common.census import Census
from common.errors import InputError
from common.storage import check_version, replacing
from edge_server.start import Start

FORMAT_VERSION = 1
DATA_DIGEST = "the data"
NODE_DIGEST = "the data of node "  # and its name
NODE_POINTS = "the points of node "


@dataclass(frozen=True)
class Checkpoint:
    fidelity: str  # the command that made the run
    round: int  # the last one finished
    start: Start
    centroids: Floats  # in the data's units
    state: dict[str, Floats]  # the server half's
    digests: dict[str, str]  # of the data and the init file, to refuse a resume on others
    tallies: dict[str, float]  # running totals for the summary


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    start = checkpoint.start
    header = {
        "format_version": FORMAT_VERSION,
        "fidelity": checkpoint.fidelity,
        "round": checkpoint.round,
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
        state = {k.removeprefix("state."): v for k, v in arrays.items() if k.startswith("state.")}
        return Checkpoint(
            header["fidelity"],
            header["round"],
            start,
            arrays["centroids"],
            state,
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
