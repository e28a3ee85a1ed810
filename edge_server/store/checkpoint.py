"""All that a run needs to carry on, in one .npz file without pickles."""

import json
import zipfile
from pathlib import Path

import msgspec
import numpy as np

from common.data.dataset import Dataset
from common.errors import InputError
from common.jobs.file_names import CHECKPOINT, SUMMARY
from common.jobs.job import JobState
from common.plugins.registry import Need
from common.settings.experiment import Settings
from common.storage import check_version, replacing, under
from edge_server.nodes import KnownData
from edge_server.store import old_checkpoints

FORMAT_VERSION = 3


class Tally(msgspec.Struct):
    """Running totals over the rounds."""

    payload: int = 0  # tones
    link_numbers: float = 0
    broadcast_numbers: float = 0
    # On radios. The first two include calibration.
    air_resources: float | None = None
    all_airtime_s: float | None = None
    airtime_s: float = 0
    pages: float = 0
    frames: float = 0
    pilots: float = 0
    subtracted: float = 0  # pages with a frozen node under them
    cut: float = 0  # pages with packets cut out
    erased: float = 0  # tones
    bandwidth_hz: float = 0
    waveforms: float = 0  # whose peaks the next two add up
    papr_db: float = 0
    papr_without_phases_db: float = 0
    retakes: dict[str, float] = {}
    heard: list[str] = []  # the nodes that have been in a sum


class Checkpoint(msgspec.Struct):
    fidelity: str  # the command that made the run
    settings: Settings  # experiment.yaml has them too, but users may edit that
    job: str
    round: int  # the last one finished
    converged: bool  # it was done before its last round
    state: JobState
    curves: tuple[str, ...]
    tally: Tally
    needs: tuple[Need, ...] = ()  # its plug-ins, as they were
    data_digest: str = ""  # where all the points were at hand
    nodes: dict[str, KnownData] = {}
    series: int | None = None  # by which the nodes' ledgers know the run

    def is_made_from(self, dataset: Dataset) -> bool:
        if self.data_digest:
            return self.data_digest == dataset.digest()
        told = {tuple(node.devices or [name]): node.digest for name, node in self.nodes.items()}
        if told and {name for names in told for name in names} != set(dataset.device_names):
            return False
        if not any(told.values()):  # private nodes tell none
            return True
        return told == {names: dataset.share_of(*names).digest() for names in told}


def write_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    bare = msgspec.structs.replace(checkpoint, state=JobState(checkpoint.state.facts))
    header = json.dumps({"format_version": FORMAT_VERSION, **msgspec.to_builtins(bare)})
    arrays = {f"job.{name}": array for name, array in checkpoint.state.arrays.items()}
    with replacing(folder / CHECKPOINT) as file:
        np.savez(file, header=np.frombuffer(header.encode(), np.uint8), **arrays)


def stored_checkpoint(folder: Path) -> Checkpoint | None:
    """None if no run has begun in the folder."""
    has_begun = (folder / CHECKPOINT).exists() or (folder / SUMMARY).exists()
    return read_checkpoint(folder) if has_begun else None


def read_checkpoint(folder: Path) -> Checkpoint:
    """Of any release."""
    path = folder / CHECKPOINT
    try:
        if not path.exists():
            return msgspec.convert(old_checkpoints.of_task_folder(folder), Checkpoint)
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
        header = json.loads(arrays.pop("header").tobytes())
        check_version(header["format_version"], FORMAT_VERSION, path)
        is_old = header["format_version"] < FORMAT_VERSION
        fields = old_checkpoints.of_header(header, arrays) if is_old else header
        checkpoint = msgspec.convert(fields, Checkpoint)
        checkpoint.state.arrays = arrays if is_old else under("job.", arrays)
        return checkpoint
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is damaged, or is not a checkpoint.",
            "Restore it from a copy, or start the run again with --overwrite.",
        ) from error
